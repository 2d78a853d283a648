//! libCacheSim's `request_t`, which has no version and has grown in the middle.
//!
//! | Byte | With `obj_cost`, as in 0.3.5 | Before it |
//! |---|---|---|
//! | 0, 16, 24 | `clock_time`, `obj_id`, `obj_size` | The same |
//! | 32 to 55 | `obj_cost`, `ttl`, `op`, `tenant_id` | `ttl`, `op`, `tenant_id`, `n_req` |
//! | 56 | `n_req` | `next_access_vtime` |
//! | 64 | `next_access_vtime` | The sizes of a key and its value |

use std::sync::Arc;

use pagewarden_policy::{Decoy, Foresight, Page};

#[repr(C)]
pub(crate) struct Request {
    clock_time: i64,
    hash: u64,
    obj_id: u64,
    obj_size: i64,
    unfilled: [u64; 3],
    next_access_vtime: [i64; 2],
    spare: [u64; 55],
}

/// Follows a policy through its requests, and describes each.
pub(crate) struct Requests {
    request: Request,
    /// How many have been served.
    served: u64,
    /// The trace's future, and each page's next request.
    future: Option<(Arc<Foresight>, Vec<u32>)>,
}

impl Requests {
    pub fn new(future: Option<Arc<Foresight>>) -> Self {
        Self {
            request: Request {
                clock_time: 0,
                hash: 0,
                obj_id: 0,
                obj_size: 1,
                unfilled: [0; 3],
                next_access_vtime: [0; 2],
                spare: [0; 55],
            },
            served: 0,
            future: future.map(|future| (Arc::clone(&future), future.first.clone())),
        }
    }

    /// The request for `page`. `serves` says that this call is the last that it causes.
    #[inline(always)]
    pub fn describe(&mut self, page: Page, number: u64, serves: bool) -> *mut Request {
        let (request, now) = (&mut self.request, self.served + 1);
        (request.obj_id, request.clock_time) = (number, now.cast_signed());
        let Some((future, upcoming)) = &mut self.future else {
            self.served += u64::from(serves);
            return request;
        };
        // A prefetched page, or a hit that a capture is guessed to hide, is not the trace's next request.
        let mut next = upcoming[page.index()];
        if u64::from(next) == now {
            next = future.next[self.served as usize];
            if serves {
                (upcoming[page.index()], self.served) = (next, now);
            }
        }
        let never = next == Foresight::NEVER || future.decoy == Some(Decoy::NextUse);
        request.next_access_vtime = [if never { i64::MAX } else { next.into() }; 2];
        if future.decoy == Some(Decoy::Unfilled) {
            // Small enough to pass for a cost, a time to live or an operation.
            request.unfilled = [(1 + number % 13) * (1 << 32 | 1); 3];
        }
        request
    }
}
