//! Policies beside slow, literal statements of their rules.

use std::collections::{HashMap, HashSet};

use pagewarden_policy::{Outcome, Page, Random};

use crate::run::Run;

/// Checks each victim against the resident page of lowest `rank(requests since loading, time of
/// the last, credit)`.
fn evicts_the_lowest(spec: &str, rank: fn(i64, i64, i64) -> (i64, i64)) {
    for seed in 0..300 {
        let mut run = Run::seeded(seed, 20, 1 + seed % 5);
        if seed >= 150 {
            run = run.reweighed(|number, _| 2 + (seed + number * 7) % (2 + seed % 23));
        }
        let (mut resident, mut floor) = (HashMap::<Page, (i64, i64, i64)>::new(), 0);
        for ((&page, outcome), time) in run.requests.iter().zip(run.outcomes(spec, 1)).zip(0..) {
            if let Outcome::Miss {
                victim: Some(victim),
            } = outcome
            {
                let lowest = resident
                    .iter()
                    .min_by_key(|(_, state)| rank(state.0, state.1, state.2));
                assert_eq!(
                    Some(&victim),
                    lowest.map(|(page, _)| page),
                    "{spec}, seed {seed}"
                );
                floor = resident.remove(&victim).unwrap().2;
            }
            let count = resident.get(&page).map_or(1, |state| state.0 + 1);
            resident.insert(page, (count, time, floor + run.catalog.weight(page) as i64));
        }
    }
}

#[test]
fn ranked_policies_evict_the_page_of_lowest_rank() {
    evicts_the_lowest("lru", |_, time, _| (time, 0));
    evicts_the_lowest("mru", |_, time, _| (-time, 0));
    evicts_the_lowest("lfu", |count, time, _| (count, time));
    evicts_the_lowest("greedy-dual", |_, time, credit| (credit, time));
}

#[test]
fn random_evicts_each_page_equally_often() {
    let run = Run::typed(4, 1, "abcdaaabe");
    let victims: String = (0..4000).map(|seed| run.victims("random", seed)).collect();
    for page in "abcd".chars() {
        assert!(victims.matches(page).count().abs_diff(1000) < 110, "{page}");
    }
}

/// OnlineMin's layers, oldest first. Its cache is defined by them, with no rule for eviction.
#[derive(Default)]
struct Layers {
    layers: Vec<Vec<Page>>,
    priority: HashMap<Page, u32>,
    revealed: HashSet<Page>,
    forgiven: usize,
}

impl Layers {
    fn request(&mut self, page: Page, k: usize, random: &mut Random) {
        if self.revealed.contains(&page) {
            return;
        }
        let mut merged = self.layers.iter().position(|layer| layer.contains(&page));
        if merged.is_none() && self.layers.concat().len() == 3 * k {
            (merged, self.forgiven) = (Some(0), self.forgiven + 1);
        } else if merged.is_none() && self.layers.len() == k {
            merged = Some(k - 1);
            self.revealed.clear();
        }
        if let Some(at) = merged {
            let rest = self
                .layers
                .remove(at)
                .into_iter()
                .filter(|&other| other != page);
            if at > 0 {
                self.layers[at - 1].extend(rest);
            }
        }
        self.layers.push(vec![page]);
        self.revealed.insert(page);
        self.priority.insert(page, random.bits() as u32);
    }

    /// C_j is the j highest priorities of C_(j-1) and layer j.
    fn cache(&self) -> Vec<Page> {
        let mut cache = Vec::new();
        for (layer, j) in self.layers.iter().zip(1..) {
            cache.extend(layer);
            cache.sort_by_key(|page| std::cmp::Reverse(self.priority[page]));
            cache.truncate(j);
        }
        cache
    }
}

#[test]
fn online_min_always_holds_the_pages_that_its_layers_define() {
    let mut forgiven = 0;
    for seed in 0..120 {
        let run = Run::seeded(seed, if seed < 110 { 8 } else { 50 }, 1);
        let mut cache = run.cache("online-min", seed);
        let (mut model, mut random) = (Layers::default(), Random::new(seed));
        for &page in &run.requests {
            cache.request(page, &run.catalog, None).unwrap();
            model.request(page, run.k, &mut random);
            assert!(
                model.cache().iter().all(|&page| cache.is_resident(page)),
                "seed {seed}"
            );
            assert_eq!(
                cache.counters(),
                [("support", model.layers.concat().len() as i64)]
            );
        }
        forgiven += model.forgiven;
    }
    assert!(forgiven > 100);
}

fn take(list: &mut Vec<Page>, page: Page) -> bool {
    let before = list.len();
    list.retain(|&other| other != page);
    list.len() < before
}

/// Compares a policy with a model that is given k and each request, and returns its victim.
fn follows<State: Default>(spec: &str, serve: fn(&mut State, usize, Page) -> Option<Page>) {
    for seed in 0..60 {
        let run = Run::seeded(seed, if seed < 50 { 12 } else { 300 }, 1);
        let mut state = State::default();
        for (&page, outcome) in run.requests.iter().zip(run.outcomes(spec, 1)) {
            let victim = if let Outcome::Miss { victim } = outcome {
                victim
            } else {
                None
            };
            assert_eq!(
                victim,
                serve(&mut state, run.k, page),
                "{spec}, seed {seed}"
            );
        }
    }
}

#[test]
fn two_q_follows_its_paper() {
    follows("2q", |[a1_in, a1_out, am]: &mut [Vec<Page>; 3], k, page| {
        if a1_in.contains(&page) {
            return None;
        }
        let hot = take(am, page) || take(a1_out, page);
        let victim = (a1_in.len() + am.len() == k).then(|| {
            if a1_in.len() <= k / 4 {
                return am.remove(0);
            }
            a1_out.push(a1_in[0]);
            a1_out.drain(..a1_out.len().saturating_sub(k / 2));
            a1_in.remove(0)
        });
        if hot { am } else { a1_in }.push(page);
        victim
    });
}

#[test]
fn lirs_follows_its_paper() {
    follows(
        "lirs",
        |[stack, lir, q, evicted]: &mut [Vec<Page>; 4], k, page| {
            let lir_limit = k - (k / 100).max(1);
            let hit = lir.contains(&page) || take(q, page);
            let victim = (!hit && lir.len() + q.len() == k).then(|| q.remove(0));
            take(evicted, page);
            evicted.extend(victim);
            let stacked = take(stack, page);
            stack.push(page);
            if !lir.contains(&page) {
                if stacked || lir.len() < lir_limit {
                    &mut *lir
                } else {
                    &mut *q
                }
                .push(page);
            }
            if lir.len() > lir_limit {
                take(lir, stack[0]);
                q.push(stack[0]);
            }
            stack.drain(..stack.iter().take_while(|page| !lir.contains(page)).count());
            while stack.len() > 2 * k {
                take(stack, evicted.remove(0));
            }
            victim
        },
    );
}

#[test]
fn w_tinylfu_follows_its_paper_with_exact_counts() {
    type State = ([Vec<Page>; 3], HashMap<Page, u8>, usize);
    follows(
        "w-tinylfu",
        |([window, probation, protected], counts, time): &mut State, k, page| {
            let window_limit = (k / 100).max(1);
            let mut victim = None;
            if take(probation, page) || take(protected, page) {
                protected.push(page);
                if protected.len() > (k - window_limit) * 4 / 5 {
                    probation.push(protected.remove(0));
                }
            } else {
                take(window, page);
                window.push(page);
            }
            if window.len() > window_limit {
                probation.push(window.remove(0));
                if window.len() + probation.len() + protected.len() > k {
                    let candidate = probation.len() - 1;
                    let admitted = counts[&probation[candidate]] > counts[&probation[0]];
                    victim = Some(probation.remove(if admitted { 0 } else { candidate }));
                }
            }
            let count = counts.entry(page).or_default();
            *count = 15.min(*count + 1);
            *time += 1;
            if *time % (10 * k) == 0 {
                counts.values_mut().for_each(|count| *count /= 2);
            }
            victim
        },
    );
}
