//! The suite catches each kind of broken policy, with a short trace.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};

use pagewarden_policy::{
    Failure, Hits, Host, Page, Policy, PolicyError, Recipe, Rule, Setup, check,
};

use crate::run::recipe;

/// Evicts the page that `choose` takes from the queue of loads.
struct Custom<F> {
    setup: Setup,
    queue: VecDeque<Page>,
    choose: F,
}

impl<F> Policy for Custom<F>
where
    F: Fn(&mut VecDeque<Page>, Page, &Setup, &Host<'_>) -> Option<Page> + Send,
{
    fn hit(&mut self, _page: Page, _host: &mut Host<'_>) {}

    fn victim(&mut self, incoming: Page, host: &mut Host<'_>) -> Page {
        (self.choose)(&mut self.queue, incoming, &self.setup, host).expect("no victim")
    }

    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.queue.push_back(page);
    }
}

fn failure(choose: fn(&mut VecDeque<Page>, Page, &Setup, &Host<'_>) -> Option<Page>) -> Failure {
    let queue = VecDeque::new;
    check(&Recipe::new("broken", move |&setup| Custom {
        setup,
        queue: queue(),
        choose,
    }))
    .unwrap_err()
}

fn either_end(queue: &mut VecDeque<Page>, front: bool) -> Option<Page> {
    if front {
        queue.pop_front()
    } else {
        queue.pop_back()
    }
}

#[test]
fn a_victim_that_is_not_resident_is_shown_with_its_trace() {
    assert_eq!(
        failure(|_, incoming, _, _| Some(incoming)).to_string(),
        "policy `broken` breaks a rule: a policy must serve every request and name resident victims
  at request 2, its victim, page 2, is not resident
  shortest failing trace: 1 2
  with `k` 1 `seed` 1"
    );
}

#[test]
fn a_panic_at_k_1_is_a_failure() {
    let failure = failure(|queue, _, _, _| queue.remove(1));
    assert_eq!(
        (failure.rule, failure.k, &*failure.trace),
        (Rule::ValidVictims, 1, &[1, 2][..])
    );
    assert!(
        failure.cause.contains("it panicked: no victim"),
        "{failure}"
    );
}

#[test]
fn a_policy_that_cannot_be_built_fails_on_no_trace() {
    let unbuilt = Recipe::fallible("x", |_| Err(PolicyError::Usage("no table".into())));
    let failure = check(&unbuilt).unwrap_err();
    assert_eq!(
        (&*failure.cause, failure.trace.len()),
        ("it could not be built: no table", 0)
    );
}

#[test]
fn state_shared_between_runs_is_caught() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let failure = failure(|queue, _, _, _| {
        either_end(
            queue,
            CALLS.fetch_add(1, Ordering::Relaxed).is_multiple_of(2),
        )
    });
    assert_eq!(
        (failure.rule, failure.k, failure.trace),
        (Rule::SameSeed, 2, vec![1, 2, 3])
    );
}

#[test]
fn chance_that_repeats_itself_once_is_still_blamed_on_the_seed() {
    static CHOICES: AtomicUsize = AtomicUsize::new(0);
    let found = failure(|queue, _, _, _| {
        let choice = CHOICES.fetch_add(usize::from(queue.len() > 1), Ordering::Relaxed);
        either_end(queue, choice % 3 < 2)
    });
    assert_eq!(found.rule, Rule::SameSeed);
}

#[test]
fn using_the_seed_without_saying_so_is_caught() {
    let failure = failure(|queue, _, setup, _| either_end(queue, setup.seed % 2 == 1));
    assert_eq!(
        (failure.rule, failure.trace),
        (Rule::DeclaredRandomness, vec![1, 2, 3])
    );
}

#[test]
fn counting_pages_that_are_yet_to_come_is_caught() {
    let failure = failure(|queue, _, _, host| either_end(queue, host.known_pages() % 2 == 0));
    assert_eq!(
        (failure.rule, failure.trace),
        (Rule::NoForesight, vec![1, 2, 3, 4])
    );
}

#[test]
fn a_fault_with_heavy_pages_keeps_just_the_weight_that_it_needs() {
    let failure = failure(|queue, _, _, host| queue.pop_front().filter(|&p| host.weight(p) == 1));
    assert!(
        failure
            .to_string()
            .ends_with("1 2\n  with `k` 1 `seed` 1 `heavy` 1 `heavy_cost` 2")
    );
}

#[test]
fn a_long_failing_trace_is_shrunk_to_the_shortest() {
    let failure = failure(|queue, _, _, _| queue.pop_front().filter(|_| queue.len() < 11));
    assert_eq!((failure.k, failure.heavy_cost), (12, 1));
    assert_eq!(failure.trace, (1..=13).collect::<Vec<_>>());
}

/// LRU that claims to need no hits.
struct Boastful(Box<dyn Policy>);

impl Policy for Boastful {
    fn hit(&mut self, page: Page, host: &mut Host<'_>) {
        self.0.hit(page, host);
    }

    fn victim(&mut self, incoming: Page, host: &mut Host<'_>) -> Page {
        self.0.victim(incoming, host)
    }

    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        self.0.loaded(page, host);
    }

    fn hits(&self) -> Hits {
        Hits::Watched
    }
}

#[test]
fn using_hits_that_were_not_asked_for_is_caught() {
    let boastful = Recipe::new("x", |setup| Boastful(recipe("lru").build(setup).unwrap()));
    let failure = check(&boastful).unwrap_err();
    assert_eq!(
        (failure.rule, failure.k, failure.trace),
        (Rule::HiddenHits, 2, vec![1, 2, 1, 3])
    );
    assert_eq!(
        failure.cause,
        "request 4 evicts page 2, but page 1 with unasked hits hidden"
    );
}
