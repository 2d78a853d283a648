//! The theorems of the k-server problem, and the fast work function against its definition.

use std::collections::BTreeMap;

use pagewarden_servers::{Algorithm, Kind, Lazy, Matrix, Point, Space, adversary, cost, optimum};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

struct Case {
    space: Space,
    points: Vec<Point>,
    starts: Vec<Point>,
    requests: Vec<Point>,
}

impl Case {
    /// Small whole distances, which give many ties, on distinct points. Starts may coincide.
    fn random(seed: u64, size: usize, k: usize, requests: usize) -> Self {
        let mut rng = Pcg64::seed_from_u64(seed);
        let mut x = 0.0;
        let mut place = |height: u8| {
            x += f64::from(rng.random_range(1..6));
            Point::At(x, rng.random_range(0..=height).into())
        };
        let (space, points): (Space, Vec<Point>) = match seed % 3 {
            0 => (Space::Line, (0..size).map(|_| place(0)).collect()),
            1 => (Space::Plane, (0..size).map(|_| place(9)).collect()),
            _ => {
                // Any distances from 4 to 8 obey the triangle inequality.
                let drawn: Vec<u8> = (0..size * size).map(|_| rng.random_range(4..=8)).collect();
                let distance = |a: usize, b: usize| {
                    if a == b {
                        0.0
                    } else {
                        drawn[a.min(b) * size + a.max(b)].into()
                    }
                };
                let rows = (0..size).map(|a| (0..size).map(|b| distance(a, b)).collect());
                (
                    Space::Matrix(Matrix::new(rows.collect()).unwrap()),
                    (0..size).map(Point::Row).collect(),
                )
            }
        };
        let mut draw = |count| {
            (0..count)
                .map(|_| points[rng.random_range(0..size)])
                .collect()
        };
        Self {
            starts: draw(k),
            requests: draw(requests),
            space,
            points,
        }
    }

    fn build(&self, name: &str) -> Box<dyn Algorithm + '_> {
        name.parse::<Kind>()
            .unwrap()
            .build(&self.space, &self.starts)
    }

    fn cost(&self, name: &str) -> f64 {
        cost(
            &self.space,
            &self.starts,
            &self.requests,
            &mut *self.build(name),
        )
    }

    fn optimum(&self) -> f64 {
        optimum(&self.space, &self.starts, &self.requests)
    }

    /// The sum of the distances between all pairs of `points`.
    fn spread(&self, points: &[Point]) -> f64 {
        let from = |&a: &Point| {
            points
                .iter()
                .map(|&b| self.space.distance(a, b))
                .sum::<f64>()
        };
        points.iter().map(from).sum::<f64>() / 2.0
    }
}

/// The work function by its definition: a value for every placing of the servers.
struct EveryPlacing<'a> {
    case: &'a Case,
    work: BTreeMap<Vec<usize>, f64>,
}

impl<'a> EveryPlacing<'a> {
    fn new(case: &'a Case) -> Self {
        let mut placings = vec![(Vec::new(), 0.0)];
        for &start in &case.starts {
            let extend = |(placing, cost): &(Vec<usize>, f64)| {
                let points = case.points.iter().enumerate();
                let longer = |(at, &to)| {
                    (
                        [&placing[..], &[at]].concat(),
                        cost + case.space.distance(start, to),
                    )
                };
                points.map(longer).collect::<Vec<_>>()
            };
            placings = placings.iter().flat_map(extend).collect();
        }
        let mut work = BTreeMap::new();
        for (mut placing, cost) in placings {
            placing.sort_unstable();
            let least = work.entry(placing).or_insert(cost);
            *least = cost.min(*least);
        }
        Self { case, work }
    }

    fn index(&self, point: Point) -> usize {
        self.case
            .points
            .iter()
            .position(|&known| known == point)
            .unwrap()
    }

    /// w(X - x + r) + d(x, r) for each server x.
    fn choices(&self, placing: &[usize], request: Point) -> Vec<f64> {
        let choice = |server: usize| {
            let mut moved = placing.to_vec();
            moved[server] = self.index(request);
            moved.sort_unstable();
            self.work[&moved]
                + self
                    .case
                    .space
                    .distance(self.case.points[placing[server]], request)
        };
        (0..placing.len()).map(choice).collect()
    }

    fn advance(&mut self, request: Point) {
        let next = |placing: &Vec<usize>| (placing.clone(), least(self.choices(placing, request)));
        self.work = self.work.keys().map(next).collect();
    }
}

fn least(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::INFINITY, f64::min)
}

#[test]
fn the_optimum_and_each_move_of_wfa_follow_from_the_definition_of_the_work_function() {
    for seed in 0..300 {
        let case = Case::random(seed, 6, 1 + seed as usize % 4, 40);
        let mut definition = EveryPlacing::new(&case);
        let (mut wfa, mut servers) = (case.build("wfa"), case.starts.clone());
        for &request in &case.requests {
            let placing: Vec<usize> = servers
                .iter()
                .map(|&server| definition.index(server))
                .collect();
            let choices = definition.choices(&placing, request);
            let best = least(choices.iter().copied());
            let mut expected = servers.clone();
            if !servers.contains(&request) {
                expected[choices
                    .iter()
                    .position(|choice| choice - best < 1e-9)
                    .unwrap()] = request;
            }
            wfa.serve(&mut servers, request);
            assert_eq!(servers, expected, "seed {seed}");
            definition.advance(request);
        }
        let exact = least(definition.work.into_values());
        assert!((case.optimum() - exact).abs() < 1e-9, "seed {seed}");
    }
}

#[test]
fn greedy_has_no_bound() {
    let [a, b, c] = [0.0, 1.0, 3.0].map(|x| Point::At(x, 0.0));
    for rounds in [10, 100, 900] {
        let case = Case {
            space: Space::Line,
            points: vec![a, b, c],
            starts: vec![a, b],
            requests: [vec![c], [b, a].repeat(rounds)].concat(),
        };
        assert_eq!(case.optimum(), 4.0);
        assert_eq!(case.cost("greedy"), 2.0 + 2.0 * rounds as f64);
        assert!(case.cost("wfa") <= 3.0 * 4.0 + 1.0);
        assert!(case.cost("double-coverage") <= 2.0 * 4.0 + 1.0);
    }
}

#[test]
fn the_adversary_drives_every_algorithm_to_k_and_wfa_no_further() {
    for seed in 0..15 {
        let k = 1 + seed as usize % 5;
        let mut case = Case::random(seed, k + 1, k, 0);
        case.starts = case.points[..k].to_vec();
        // The constant of the lower bound pays for moving k offline rivals to their places.
        let constant = case.spread(&case.points);
        for kind in Kind::all_for(&case.space) {
            let name = kind.to_string();
            case.requests = adversary(case.build(&name), &case.starts, case.points[k], 300);
            let (cost, floor) = (case.cost(&name), k as f64 * case.optimum());
            assert!(
                cost >= floor - constant,
                "{name}, seed {seed}: {cost} against {floor}"
            );
            assert!(
                cost >= 0.9 * floor,
                "{name}, seed {seed}: {cost} against {floor}"
            );
            // On k + 1 points both are known to be k-competitive.
            if kind.proven_ratio(k).is_some() {
                assert!(
                    cost <= floor + 2.0 * constant,
                    "{name}, seed {seed}: {cost} against {floor}"
                );
            }
        }
    }
}

#[test]
fn wfa_stays_within_2k_minus_1_and_double_coverage_within_k() {
    for seed in 0..90 {
        let k = 1 + seed as usize % 4;
        let mut case = Case::random(seed, 8, k, 30);
        // A long stay on k points costs the optimum next to nothing, and exposes greedy.
        case.requests.extend(case.points[..k].repeat(300 / k));
        let (optimum, spread) = (case.optimum(), case.spread(&case.starts));
        assert!(case.cost("wfa") >= optimum - 1e-9);
        assert!(
            case.cost("wfa") <= (2 * k - 1) as f64 * optimum + 2.0 * spread + 1e-9,
            "seed {seed}"
        );
        if case.space == Space::Line {
            assert!(
                case.cost("double-coverage") <= k as f64 * optimum + spread,
                "seed {seed}"
            );
        }
    }
}

/// Serves with any server, and sends another on a pointless trip.
struct Restless<'a>(Pcg64, &'a [Point]);

impl Algorithm for Restless<'_> {
    fn serve(&mut self, servers: &mut [Point], request: Point) {
        let Self(rng, points) = self;
        servers[rng.random_range(0..servers.len())] = points[rng.random_range(0..points.len())];
        servers[rng.random_range(0..servers.len())] = request;
    }
}

#[test]
fn the_lazy_form_never_costs_more() {
    let mut saved = 0.0;
    for seed in 0..150 {
        let case = Case::random(seed, 7, 1 + seed as usize % 4, 60);
        let restless = || Restless(Pcg64::seed_from_u64(seed), &case.points);
        let run = |algorithm: &mut dyn Algorithm| {
            cost(&case.space, &case.starts, &case.requests, algorithm)
        };
        let lazy = run(&mut Lazy::new(Box::new(restless()), &case.starts));
        let eager = run(&mut restless());
        assert!(
            lazy <= eager && (lazy < eager || case.starts.len() == 1),
            "seed {seed}"
        );
        for name in ["greedy", "wfa"] {
            assert_eq!(case.cost(&format!("lazy:{name}")), case.cost(name));
        }
        if case.space == Space::Line {
            let saving = case.cost("double-coverage") - case.cost("lazy:double-coverage");
            assert!(saving >= 0.0, "seed {seed}");
            saved += saving;
        }
    }
    assert!(saved > 0.0);
}
