//! Once its tables have grown, the engine serves faults without the allocator.

use std::sync::Arc;

use pagewarden_engine::{
    Access, Engine, JobOutcome, PutOutcome, Rules, Secret, Taken, Task, Vault,
};
use pagewarden_page::PAGE_SIZE;
use pagewarden_policy::{Prefetch, Recipe, Setup};
use pagewarden_trace::Window;

#[test]
fn misses_hits_and_write_backs_allocate_nothing() {
    let rules = Rules {
        limit: Some((Recipe::builtin("lru").unwrap(), Setup::new(16))),
        window: Window::Pages(2),
        thrift: None,
        prefetch: Prefetch::default(),
        heavy: Arc::new(|_| false),
        heavy_cost: 1,
        numbering: None,
        is_stepped: false,
    };
    let mut engine = Engine::new(
        rules,
        Arc::new(Vault::new(false, &[7; size_of::<Secret>()])),
    )
    .unwrap();
    let (space, mut slots) = (engine.open(), vec![[0; PAGE_SIZE]; 64]);
    let (mut served, mut written) = (0, 0);
    let mut round = |byte: u8| {
        // Every other request is for one of a few pages, and so a hit.
        for page in (4..64).flat_map(|page| [page, page % 4]) {
            let address = page * PAGE_SIZE;
            let access = Access {
                address,
                thread: 1,
                mark: address as u64,
                write: true,
                began_ns: 0,
            };
            engine.fault(space, access, None).unwrap();
            engine.takes(space, |_| true);
            let bytes = [byte; PAGE_SIZE];
            engine.finish_takes(space, |_| Taken::Bytes(&bytes));
            while let Some(mut job) = engine.write().unwrap().or_else(|| engine.reads().next()) {
                let slot = &mut slots[job.slot() as usize];
                match job.task() {
                    Task::Read(page) => *page = *slot,
                    Task::Write(page) => (*slot, written) = (*page, written + 1),
                    _ => {}
                }
                engine.finish_job(job, JobOutcome::Done).unwrap();
            }
            let put = engine.puts(space).next().unwrap();
            served += usize::from(engine.finish_put(put, PutOutcome::Mapped).is_some());
        }
    };
    (1..10).for_each(&mut round);
    let allocations = allocation_counter::measure(|| (10..30).for_each(&mut round));
    assert_eq!(allocations.count_total, 0);
    assert!(served == 29 * 120 && written > 20 * 60);
}
