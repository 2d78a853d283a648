//! A region's writes in the background, to a user's store that is slow, stalls or fails.

use std::collections::HashMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use pagewarden::{Delivery, PageBytes, Region, RegionBuilder, Store, StoreError};

use crate::assert_says;
use crate::overlap::{DELIVERIES, pass};
use crate::server::wait_until;
use crate::support::has_pager;

const PAGES: usize = 2000;
const K: usize = 16;

type Hook = dyn Fn(usize) -> Result<(), StoreError> + Send + Sync;

/// It has only the methods that a store must have.
#[derive(Clone)]
struct Plain {
    pages: Arc<Mutex<HashMap<u32, PageBytes>>>,
    writes: Arc<AtomicUsize>,
    /// Runs before each write, with the number of those so far.
    hook: Arc<Hook>,
}

impl Plain {
    fn new(hook: impl Fn(usize) -> Result<(), StoreError> + Send + Sync + 'static) -> Self {
        Self {
            pages: Arc::default(),
            writes: Arc::default(),
            hook: Arc::new(hook),
        }
    }
}

impl Store for Plain {
    fn name(&self) -> String {
        "own".into()
    }

    fn write(&mut self, slot: u32, page: &PageBytes) -> Result<(), StoreError> {
        (self.hook)(self.writes.fetch_add(1, SeqCst))?;
        self.pages.lock().unwrap().insert(slot, *page);
        Ok(())
    }

    fn read(&mut self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError> {
        *page = self.pages.lock().unwrap()[&slot];
        Ok(())
    }
}

/// It says that it is slow, and gives siblings.
#[derive(Clone)]
struct Far(Plain);

impl Store for Far {
    fn name(&self) -> String {
        self.0.name()
    }

    fn write(&mut self, slot: u32, page: &PageBytes) -> Result<(), StoreError> {
        self.0.write(slot, page)
    }

    fn read(&mut self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError> {
        self.0.read(slot, page)
    }

    fn sibling(&self) -> Option<Box<dyn Store>> {
        Some(Box::new(self.clone()))
    }

    fn is_slow(&self) -> bool {
        true
    }
}

fn deliveries() -> impl Iterator<Item = Delivery> {
    DELIVERIES.into_iter().filter(|_| has_pager())
}

fn builder(store: impl Store + 'static, delivery: Delivery) -> RegionBuilder {
    (Region::builder(PAGES, K).store(Box::new(store))).delivery(delivery)
}

fn pass_for_ever(bytes: &mut [u8]) {
    (0..u64::MAX).for_each(|number| pass(bytes, number));
}

/// Keeps the calls that `wait` waiting for as long as it lives.
#[derive(Default)]
struct Dam(Arc<AtomicBool>);

impl Dam {
    fn wait(&self) -> impl Fn() + Send + Sync + use<> {
        let is_gone = Arc::clone(&self.0);
        move || {
            while !is_gone.load(SeqCst) {
                thread::sleep(Duration::from_millis(1));
            }
        }
    }
}

impl Drop for Dam {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn a_store_that_does_not_say_so_is_found_to_be_slow() {
    for delivery in deliveries() {
        let store = Plain::new(|_| {
            thread::sleep(Duration::from_micros(50));
            Ok(())
        });
        let mut region = builder(store, delivery).build().unwrap();
        (0..2).for_each(|number| pass(&mut region, number));
        let stats = region.finish().unwrap();
        assert!((16..=512).contains(&stats.peak_in_flight), "{stats:?}");
    }
}

#[test]
fn fewer_victims_than_a_batch_still_reach_a_slow_store() {
    for delivery in deliveries() {
        let store = Box::new(Far(Plain::new(|_| Ok(()))));
        let builder = Region::builder(12, 4).store(store).delivery(delivery);
        let (mut region, mut number) = (builder.build().unwrap(), 0);
        wait_until("pages are written again and again", || {
            pass(&mut region, number);
            number += 1;
            region.stats().write_backs > 100
        });
    }
}

#[test]
fn faults_go_on_while_writes_are_held_back_but_only_so_far() {
    for delivery in deliveries() {
        let dam = Dam::default();
        let wait = dam.wait();
        let store = Plain::new(move |_| {
            wait();
            Ok(())
        });
        let mut region = builder(Far(store), delivery).build().unwrap();
        let control = region.control();
        thread::scope(|scope| {
            let _dam = dam;
            scope.spawn(|| (0..2).for_each(|number| pass(&mut region, number)));
            let (mut last, mut alike) = (0, 0);
            wait_until("the faults have come to a halt", || {
                let misses = control.stats().misses;
                (last, alike) = (misses, if misses == last { alike + 1 } else { 0 });
                misses > 128 && alike > 10
            });
            assert!(last <= 512 + K as u64, "{last}");
            assert_eq!(control.stats().write_backs, 0);
        });
        let peak = region.finish().unwrap().peak_in_flight;
        assert!((100..=512).contains(&peak), "{peak}");
    }
}

/// Stores whose hundredth write goes wrong, with the words that must report it.
fn failing() -> [(Far, &'static str); 2] {
    let refuses = Plain::new(|count| match count {
        100 => Err(StoreError::new("the shelf is full")),
        _ => Ok(()),
    });
    let panics = Plain::new(|count| {
        assert!(count != 100, "as the test asked");
        Ok(())
    });
    [
        (Far(refuses), "the shelf is full"),
        (Far(panics), "store `own`: it panicked"),
    ]
}

#[test]
fn a_background_write_that_fails_stops_a_run_with_its_cause() {
    for delivery in deliveries() {
        for (store, cause) in failing() {
            let region = builder(store, delivery).build().unwrap();
            let error = region.run(pass_for_ever);
            assert_says(error.unwrap_err(), cause);
        }
    }
}

#[test]
fn a_background_write_that_fails_loses_no_page_of_its_batch() {
    for delivery in deliveries() {
        for (store, cause) in failing() {
            let mut region = builder(store, delivery).build().unwrap();
            (0..3).for_each(|number| pass(&mut region, number));
            assert_says(region.finish().unwrap_err(), cause);
        }
    }
}

#[test]
fn the_failure_of_the_last_write_is_not_lost_at_the_end() {
    for delivery in deliveries() {
        let store = Far(Plain::new(|_| Err(StoreError::new("the shelf is full"))));
        let mut region = builder(store, delivery).build().unwrap();
        pass(&mut region[..(K + 2) * pagewarden::PAGE_SIZE], 0);
        assert_says(region.finish().unwrap_err(), "the shelf is full");
    }
}

#[test]
fn a_background_write_that_hangs_among_others_stops_a_run() {
    for delivery in deliveries() {
        let dam = Dam::default();
        let wait = dam.wait();
        let store = Plain::new(move |count| {
            (count == 100).then(&wait);
            Ok(())
        });
        let builder = builder(Far(store), delivery).patience(Duration::from_secs(1));
        let region = builder.build().unwrap();
        let error = region.run(pass_for_ever);
        assert_says(error.unwrap_err(), "store has not returned in 1s");
    }
}
