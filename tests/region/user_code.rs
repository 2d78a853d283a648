//! Policies, stores and trace writers that panic, stall, or share things with the region's users.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pagewarden::{
    Delivery, Host, PAGE_SIZE, Page, PageBytes, Policy, Recipe, Store, StoreError, Window,
    read_trace,
};

use crate::harness::{again, builder, exercise, own_part, read, ways};
use crate::support::{has_pager, output, text};

type Hook = Arc<dyn Fn(&str) + Send + Sync>;

/// A store that tells a hook the name of each call.
struct Hooked(HashMap<u32, PageBytes>, Hook);

fn store(hook: impl Fn(&str) + Send + Sync + 'static) -> Box<dyn Store> {
    Box::new(Hooked(HashMap::new(), Arc::new(hook)))
}

impl Store for Hooked {
    fn name(&self) -> String {
        self.1("name");
        "hooked".into()
    }

    fn write(&mut self, slot: u32, page: &PageBytes) -> Result<(), StoreError> {
        self.1("write");
        self.0.insert(slot, *page);
        Ok(())
    }

    fn read(&mut self, slot: u32, page: &mut PageBytes) -> Result<(), StoreError> {
        self.1("read");
        *page = self.0[&slot];
        Ok(())
    }

    fn peek(&self, slot: u32) -> Option<&PageBytes> {
        self.1("peek");
        self.0.get(&slot)
    }

    fn discard(&mut self, _slot: u32) {
        self.1("discard");
    }

    fn compression_ratio(&self) -> Option<f64> {
        self.1("compression_ratio");
        None
    }
}

/// Evicts the page that was loaded last, and calls a hook first.
struct Lifo(Vec<Page>, Hook);

fn policy(hook: impl Fn(&str) + Send + Sync + 'static) -> Recipe {
    let hook: Hook = Arc::new(hook);
    Recipe::new("lifo", move |_| Lifo(Vec::new(), hook.clone()))
}

impl Policy for Lifo {
    fn hit(&mut self, _page: Page, _host: &mut Host<'_>) {}

    fn victim(&mut self, _incoming: Page, _host: &mut Host<'_>) -> Page {
        self.1("victim");
        self.0.pop().unwrap()
    }

    fn loaded(&mut self, page: Page, _host: &mut Host<'_>) {
        self.0.push(page);
    }
}

#[test]
fn a_store_that_panics_gives_an_error_and_costs_no_byte() {
    for way in ways() {
        // `name` is wanted for the message about the first panic.
        for calls in [&["peek"][..], &["write"], &["write", "name"]] {
            let count = AtomicUsize::new(0);
            let panics = store(move |call| {
                assert!(count.fetch_add(1, SeqCst) < 20 || !calls.contains(&call));
            });
            let mut region = builder(16, 4, "lru", way).store(panics).build().unwrap();
            exercise(&mut region, 200, 1, |_, _| {});
            let error = region.finish().unwrap_err().to_string();
            assert!(error.contains("`hooked`: it panicked"), "{error}");
        }
        let panics = store(|call| assert!(!["discard", "compression_ratio"].contains(&call)));
        let mut region = builder(16, 4, "lru", way).store(panics).build().unwrap();
        for byte in [1, 0, 2] {
            region.fill(byte);
            assert_eq!(region.stats().stores[0].compression_ratio, None);
        }
        assert!(region.iter().all(|&byte| byte == 2));
    }
}

/// Panics again when it is dropped, which is outside the guard around a policy's call.
struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        panic!("the payload panics too");
    }
}

/// Requires the calling test, run again for each delivery, to abort and say `cause`.
fn aborts_with(cause: &str, part: impl Fn(Delivery)) {
    let deliveries = [Delivery::Thread, Delivery::Signal];
    if let Some(at) = own_part() {
        return part(deliveries[at.parse::<usize>().unwrap()]);
    }
    for at in (0..deliveries.len()).filter(|_| has_pager()) {
        let output = output(&mut again(&at.to_string()));
        let said = text(&output.stderr);
        assert_eq!(output.status.signal(), Some(nix::libc::SIGABRT), "{said}");
        assert!(said.contains(cause), "{said}");
    }
}

#[test]
fn a_panic_anywhere_in_a_fault_stops_with_its_cause() {
    aborts_with("panicked while serving a fault", |delivery| {
        let build = || {
            let bomb = policy(|_| std::panic::panic_any(Bomb));
            builder(8, 2, "lru", (delivery, true)).policy(bomb).build()
        };
        let error = build().unwrap().run(|bytes| bytes.fill(1)).unwrap_err();
        assert!(error.to_string().contains("the payload panics too"));
        // The message must not wait for this lock.
        let _held = std::io::stderr().lock();
        build().unwrap().fill(1);
    });
}

#[test]
fn a_store_that_waits_for_the_faulting_thread_stops_with_its_cause() {
    aborts_with("has not returned", |delivery| {
        let shared = Arc::new(Mutex::new(()));
        let theirs = shared.clone();
        let locks = store(move |_| drop(theirs.lock()));
        let built = builder(8, 2, "lru", (delivery, true)).store(locks);
        let mut region = built.patience(Duration::from_secs(1)).build().unwrap();
        let _held = shared.lock();
        region.fill(1);
    });
}

#[test]
fn user_code_never_runs_in_the_middle_of_an_access() {
    thread_local!(static LOG: RefCell<u32> = const { RefCell::new(0) });
    let logs = |_: &str| LOG.with_borrow_mut(|calls| *calls += 1);
    for (way, how) in ways().flat_map(|way| [0, 1, 2, 3].map(|how| (way, how))) {
        let built = builder(16, 4, "lru", way);
        let built = match how {
            0 => built.store(store(logs)),
            1 => built.heavy(0..8).heavy_store(store(logs)),
            2 => built.policy(policy(logs)),
            _ => built,
        };
        let mut region = built.build().unwrap();
        if how == 3 {
            region.fill(0);
            region.control().set_policy(policy(logs)).unwrap();
        }
        LOG.with_borrow_mut(|_| exercise(&mut region, 200, 1, |_, _| {}));
        assert!(region.finish().unwrap().write_backs > 20, "{way:?}, {how}");
    }
}

/// Takes nothing until its sender is dropped.
struct Stalled(Receiver<()>, std::fs::File);

impl Write for Stalled {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let _ = self.0.recv();
        self.1.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.1.flush()
    }
}

#[test]
fn the_figures_can_be_read_while_the_trace_writer_stalls() {
    if !has_pager() {
        return;
    }
    let ((release, stall), file) = (channel(), tempfile::NamedTempFile::new().unwrap());
    let built = builder(2, 1, "fifo", (Delivery::Signal, true));
    let region = built.trace(Stalled(stall, file.reopen().unwrap())).build();
    let (region, stop) = (region.unwrap(), AtomicUsize::new(0));
    let control = region.control();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for page in (0..2).cycle().take_while(|_| stop.load(SeqCst) == 0) {
                region.read_at(page * PAGE_SIZE, &mut [0]).unwrap();
            }
        });
        // Changes fill the writer's queue much sooner than faults do.
        scope.spawn(|| while stop.load(SeqCst) == 0 && control.set_k(1).is_ok() {});
        let mut last = u64::MAX;
        while std::mem::replace(&mut last, control.stats().requests()) != last {
            std::thread::sleep(Duration::from_millis(300));
        }
        control.check().unwrap();
        stop.store(1, SeqCst);
        drop::<std::sync::mpsc::Sender<()>>(release);
    });
    let faults = region.finish().unwrap().requests();
    let trace = read_trace(file.path(), &Default::default()).unwrap().trace;
    assert_eq!(trace.requests.len() as u64, faults);
}

#[test]
fn a_trace_writer_that_never_returns_gives_an_error_and_costs_no_byte() {
    for way in ways() {
        let (_release, stall) = channel();
        let built = builder(8, 2, "fifo", way).patience(Duration::from_millis(500));
        let mut region = built
            .trace(Stalled(stall, tempfile::tempfile().unwrap()))
            .build()
            .unwrap();
        region.fill(5);
        while region.control().set_k(2).is_ok() {}
        assert!(region.iter().all(|&byte| byte == 5));
        let error = region.finish().unwrap_err().to_string();
        assert!(error.contains("has taken nothing"), "{error}");
    }
}

#[test]
fn run_returns_although_closing_the_store_would_hang_too() {
    if !has_pager() {
        return;
    }
    let shared = Arc::new(Mutex::new(()));
    let locks =
        |shared: Arc<Mutex<()>>| move |call: &str| drop((call != "name").then(|| shared.lock()));
    let built = builder(8, 2, "lru", (Delivery::Thread, true)).patience(Duration::from_millis(500));
    let built = built
        .policy(policy(locks(shared.clone())))
        .store(store(locks(shared.clone())));
    let worked = built.build().unwrap().run(move |bytes| {
        let _held = shared.lock();
        bytes.fill(1);
    });
    assert!(
        worked
            .unwrap_err()
            .to_string()
            .contains("policy has not returned")
    );
}

#[test]
fn a_region_can_be_dropped_while_it_thrashes() {
    for way in ways() {
        let ((entered, has_entered), (release, gate)) = (channel(), channel::<()>());
        let gate = Mutex::new(gate);
        let gated = store(move |call| {
            if call == "write" {
                entered.send(()).unwrap();
                let _ = gate.lock().unwrap().recv();
            }
        });
        let built = builder(600, 600, "fifo", way).window(Window::Off);
        let mut region = built.store(gated).trace(std::io::sink()).build().unwrap();
        region.fill(1);
        assert_eq!(read(&region, 0), 1);
        let control = region.control();
        std::thread::scope(|scope| {
            // More pages than one batch must go, so most are taken after the drop.
            let shrinking = scope.spawn(|| control.set_k(1));
            has_entered.recv().unwrap();
            drop(region);
            // What the first change keeps alive is no region for another.
            let late = scope.spawn(|| control.set_k(3));
            std::thread::sleep(Duration::from_millis(20));
            drop(release);
            shrinking.join().unwrap().unwrap();
            assert!(late.join().unwrap().is_err());
        });
        assert_eq!(control.stats().write_backs, 599, "{way:?}");
        assert!(control.set_k(2).is_err());
        // This ends only once the store, which holds the sender, has been dropped.
        assert_eq!(has_entered.iter().count(), 598);
    }
}
