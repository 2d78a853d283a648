//! Drives the workers with an engine's jobs, and a store whose calls can be held back.

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Condvar, Mutex};

use pagewarden_engine::{Engine, Rules};
use pagewarden_page::{PAGE_SIZE, PageBytes};
use pagewarden_policy::Recipe;
use pagewarden_trace::Window;

use super::*;

/// Only a test that fails waits this long.
const HANG: Duration = Duration::from_secs(60);

#[derive(Default)]
struct State {
    pages: HashMap<u32, PageBytes>,
    /// Each call that has begun, with its number of pages.
    calls: Vec<(&'static str, usize)>,
    holds_reads: bool,
    holds_writes: bool,
    panics: bool,
    handles: usize,
}

#[derive(Default)]
struct Shared(Mutex<State>, Condvar);

impl Shared {
    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut crate::lock(&self.0));
        self.1.notify_all();
    }

    fn until(&self, is_so: impl Fn(&State) -> bool) {
        let waited = (self.1).wait_timeout_while(crate::lock(&self.0), HANG, |it| !is_so(it));
        assert!(!waited.unwrap().1.timed_out());
    }

    fn calls(&self) -> Vec<(&'static str, usize)> {
        crate::lock(&self.0).calls.clone()
    }
}

struct Gated {
    shared: Arc<Shared>,
    has_siblings: bool,
}

impl Gated {
    fn open(shared: &Arc<Shared>, has_siblings: bool) -> Box<dyn Store> {
        shared.change(|it| it.handles += 1);
        Box::new(Self {
            shared: Arc::clone(shared),
            has_siblings,
        })
    }
}

impl Drop for Gated {
    fn drop(&mut self) {
        self.shared.change(|it| it.handles -= 1);
    }
}

impl Store for Gated {
    fn name(&self) -> String {
        "gated".into()
    }

    fn write(&mut self, slot: u32, page: &PageBytes) -> Result<(), StoreError> {
        self.write_many(&[(slot, page)])
    }

    fn read(&mut self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError> {
        self.read_many(&mut [(slot, page)])
    }

    fn write_many(&mut self, pages: &[(u32, &PageBytes)]) -> Result<(), StoreError> {
        (self.shared).change(|it| it.calls.push(("write", pages.len())));
        self.shared.until(|it| !it.holds_writes);
        let panics = crate::lock(&self.shared.0).panics;
        assert!(!panics, "as the test asked");
        let copies = pages.iter().map(|&(slot, page)| (slot, *page));
        self.shared.change(|it| it.pages.extend(copies));
        Ok(())
    }

    fn read_many(&mut self, pages: &mut [(u32, &mut PageBytes)]) -> Result<(), StoreError> {
        (self.shared).change(|it| it.calls.push(("read", pages.len())));
        self.shared.until(|it| !it.holds_reads);
        for (slot, page) in pages {
            **page = crate::lock(&self.shared.0).pages[slot];
        }
        Ok(())
    }

    fn sibling(&self) -> Option<Box<dyn Store>> {
        (self.has_siblings).then(|| Self::open(&self.shared, true))
    }
}

struct Rig {
    shared: Arc<Shared>,
    stores: Arc<OpenStores>,
    inbox: Arc<Inbox>,
    pages_made: AtomicUsize,
}

impl Rig {
    fn new(has_siblings: bool) -> Self {
        let shared = Arc::default();
        let light = Gated::open(&shared, has_siblings);
        Self {
            shared,
            stores: OpenStores::new(Stores { light, heavy: None }).unwrap(),
            inbox: Inbox::new(Box::new(|| ())),
            pages_made: AtomicUsize::new(0),
        }
    }

    /// An engine, and its jobs that write `count` new pages from address 0 on.
    fn engine(&self, count: usize) -> (Engine, pagewarden_engine::SpaceId, Vec<Job>) {
        let settings = crate::Settings {
            limit: Some((8, Recipe::builtin("fifo").unwrap())),
            seed: 0,
            window: Window::Auto,
            prefetch: Default::default(),
            heavy: Arc::new(|_| false),
            heavy_cost: 1,
            use_move: false,
        };
        let rules: Rules = settings.rules();
        let mut engine = Engine::new(rules, Arc::clone(&self.stores.vault)).unwrap();
        let space = engine.open();
        for page in 0..count {
            let mut bytes = [1; PAGE_SIZE];
            bytes[..8].copy_from_slice(&self.pages_made.fetch_add(1, SeqCst).to_le_bytes());
            engine.preload(space, page * PAGE_SIZE, &bytes);
        }
        let jobs: Vec<Job> = std::iter::from_fn(|| engine.write().unwrap()).collect();
        assert_eq!(jobs.len(), count);
        (engine, space, jobs)
    }

    fn writes(&self, count: usize) -> Vec<Job> {
        self.engine(count).2
    }

    /// Jobs that read pages which the store has. It then forgets the calls so far.
    fn reads(&self, count: usize) -> (Engine, Vec<Job>) {
        let ((mut engine, space, mut jobs), mut done) = (self.engine(count), Vec::new());
        self.stores.work_many(&mut jobs, &mut done);
        finish(&mut engine, done);
        (0..count).for_each(|page| engine.load(space, page * PAGE_SIZE, false));
        jobs.extend(engine.reads());
        assert_eq!(jobs.len(), count);
        self.shared.change(|it| it.calls.clear());
        (engine, jobs)
    }

    fn submit(&self, mut jobs: Vec<Job>) {
        self.stores.submit(&mut jobs, &self.inbox);
        assert!(jobs.is_empty());
    }

    fn collect(&self, count: usize) -> Vec<Done> {
        let mut done = Vec::new();
        while done.len() < count {
            self.inbox.wait();
            assert!(self.inbox.has_any());
            self.inbox.take(&mut done);
        }
        assert_eq!(done.len(), count);
        done
    }
}

/// The engine checks the bytes of each read.
fn finish(engine: &mut Engine, done: Vec<Done>) {
    for Done { job, worked } in done {
        engine.finish_job(job, worked.unwrap().0).unwrap();
    }
}

fn all_failed_with(done: &[Done], cause: &str) -> bool {
    let expected = Err(StoreError::new(format!("store `gated`: {cause}")));
    done.iter().all(|it| it.worked == expected)
}

#[test]
fn each_submission_of_reads_is_a_call_and_sixteen_overlap() {
    let rig = Rig::new(true);
    let (mut engine, mut jobs) = rig.reads(60);
    rig.shared.change(|it| it.holds_reads = true);
    while !jobs.is_empty() {
        rig.submit(jobs.split_off(jobs.len() - 3));
    }
    rig.shared.until(|it| it.calls.len() == 16);
    rig.shared.change(|it| it.holds_reads = false);
    finish(&mut engine, rig.collect(60));
    assert_eq!(rig.shared.calls(), [("read", 3); 20]);
}

#[test]
fn writes_that_are_held_back_hold_up_no_read() {
    let rig = Rig::new(true);
    let (mut engine, mut jobs) = rig.reads(2);
    rig.shared.change(|it| it.holds_writes = true);
    rig.submit(rig.writes(20 * 64));
    rig.shared.until(|it| it.calls == [("write", 64); 8]);

    rig.submit(jobs.split_off(1));
    let mut done = rig.collect(1);
    rig.stores.work_many(&mut jobs, &mut done);
    finish(&mut engine, done);

    rig.shared.change(|it| it.holds_writes = false);
    assert!(rig.collect(20 * 64).iter().all(|it| it.worked.is_ok()));
}

#[test]
fn a_store_without_siblings_gets_one_call_at_a_time_and_reads_first() {
    let rig = Rig::new(false);
    let (mut engine, jobs) = rig.reads(1);
    rig.shared.change(|it| it.holds_writes = true);
    rig.submit(rig.writes(1));
    rig.shared.until(|it| it.calls.len() == 1);
    rig.submit(rig.writes(1));
    rig.submit(jobs);
    rig.shared.change(|it| it.holds_writes = false);
    let mut done = rig.collect(3);
    finish(&mut engine, vec![done.remove(1)]);
    assert_eq!(
        rig.shared.calls(),
        [("write", 1), ("read", 1), ("write", 1)]
    );
}

#[test]
fn a_panic_fails_each_job_of_the_batch_and_the_worker_goes_on() {
    let rig = Rig::new(false);
    rig.shared.change(|it| it.panics = true);
    rig.submit(rig.writes(5));
    assert!(all_failed_with(&rig.collect(5), "it panicked"));
    rig.shared.change(|it| it.panics = false);
    rig.submit(rig.writes(5));
    assert!(rig.collect(5).iter().all(|it| it.worked.is_ok()));
}

#[test]
fn closing_fails_the_jobs_behind_a_stuck_call() {
    let rig = Rig::new(false);
    rig.shared.change(|it| it.holds_writes = true);
    rig.submit(rig.writes(1));
    rig.shared.until(|it| it.calls.len() == 1);
    rig.submit(rig.writes(100));
    let calls = &rig.stores.stores[0].calls;
    assert_eq!([calls.is_same_call(), calls.is_same_call()], [false, true]);

    rig.stores.close(Duration::ZERO);
    assert!(all_failed_with(&rig.collect(100), "it is closed"));
    rig.submit(rig.writes(2));
    assert!(all_failed_with(&rig.collect(2), "it is closed"));

    rig.shared.change(|it| it.holds_writes = false);
    assert!(rig.collect(1)[0].worked.is_ok());
    drop(rig.stores);
    rig.shared.until(|it| it.handles == 0);
}

#[test]
fn a_drop_takes_every_handle_with_it() {
    let rig = Rig::new(true);
    assert_eq!(crate::lock(&rig.shared.0).handles, 17);
    rig.submit(rig.writes(200));
    rig.collect(200);
    drop(rig.stores);
    assert_eq!(crate::lock(&rig.shared.0).handles, 0);
}

#[test]
fn each_job_goes_to_its_own_inbox_before_that_is_notified() {
    let rig = Rig::new(true);
    let (sender, notices) = std::sync::mpsc::channel();
    let other = Inbox::new(Box::new(move || _ = sender.send(())));
    rig.stores.submit(&mut rig.writes(3), &other);
    rig.submit(rig.writes(4));
    rig.collect(4);
    notices.recv_timeout(HANG).unwrap();
    let mut done = Vec::new();
    other.take(&mut done);
    assert_eq!((done.len(), other.has_any()), (3, false));
}
