//! Runs libCacheSim's hook plugins as they are, with pages as objects of size 1.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::sync::Arc;

use foldhash::HashMap;
use pagewarden_policy::abi::NO_PAGE;
use pagewarden_policy::{Foresight, Host, Page, Policy, PolicyError, Recipe, Setup};

use crate::instance::Instance;
use crate::library::{Library, Plugin};
use crate::request::{Request, Requests};
use crate::watchdog::Call;

/// libCacheSim's `common_cache_params_t`. It has grown before, and a by-value argument of this
/// size is passed in memory, so spare zeros at the end suit every version.
#[repr(C)]
#[derive(Default)]
struct Parameters {
    cache_size: u64,
    default_ttl: u64,
    hashpower: i32,
    consider_obj_metadata: bool,
    spare: [u64; 8],
}

type Notify = unsafe extern "C-unwind" fn(*mut c_void, *const Request);

/// `cache_remove_hook` is left out: libCacheSim seldom calls it, so many plugins leave it empty.
#[derive(Clone, Copy)]
struct Hooks {
    init: unsafe extern "C-unwind" fn(Parameters) -> *mut c_void,
    hit: Notify,
    miss: Notify,
    eviction: unsafe extern "C-unwind" fn(*mut c_void, *const Request) -> u64,
    free: Option<unsafe extern "C-unwind" fn(*mut c_void)>,
}

impl Hooks {
    fn of(plugin: &Plugin, library: &Library) -> Result<Self, PolicyError> {
        let neither = || {
            plugin.spec.failure(
                "it defines neither `pagewarden_policy` nor libCacheSim's `cache_init_hook`\n  \
                 in Rust use export_policy!, and in C++ put hooks in extern \"C\"",
            )
        };
        let lacks = |name| {
            plugin
                .spec
                .failure(format_args!("it lacks the hook `{name}`"))
        };
        let (hit, miss, eviction) = ("cache_hit_hook", "cache_miss_hook", "cache_eviction_hook");
        // SAFETY: these are libCacheSim's signatures, and whoever keeps the hooks keeps the
        // library.
        unsafe {
            Ok(Self {
                init: library.symbol("cache_init_hook").ok_or_else(neither)?,
                hit: library.symbol(hit).ok_or_else(|| lacks(hit))?,
                miss: library.symbol(miss).ok_or_else(|| lacks(miss))?,
                eviction: library.symbol(eviction).ok_or_else(|| lacks(eviction))?,
                free: library.symbol("cache_free_hook"),
            })
        }
    }
}

pub(crate) fn recipe(plugin: &Arc<Plugin>) -> Result<Recipe, PolicyError> {
    Hooks::of(plugin, &plugin.first)?;
    plugin.spec.allow_only(&[])?;
    let owned = Arc::clone(plugin);
    Ok(Foresight::offer(recipe_for(plugin, None), move |future| {
        recipe_for(&owned, Some(future))
    }))
}

fn recipe_for(plugin: &Arc<Plugin>, future: Option<Arc<Foresight>>) -> Recipe {
    let owned = Arc::clone(plugin);
    let recipe = Recipe::fallible(&plugin.spec.name, move |setup| {
        Ok(Box::new(Hooked::create(&owned, setup, future.clone())?))
    });
    recipe.randomized(plugin.uses_rand())
}

struct Hooked {
    hooks: Hooks,
    state: *mut c_void,
    requests: Requests,
    /// The resident pages by the numbers that the hooks know them by.
    resident: HashMap<u64, Page>,
    instance: Instance,
}

// SAFETY: the instance has its own copy of the library, and its calls never overlap.
unsafe impl Send for Hooked {}

impl Hooked {
    fn create(
        plugin: &Plugin,
        setup: &Setup,
        future: Option<Arc<Foresight>>,
    ) -> Result<Self, PolicyError> {
        let mut instance = Instance::new(plugin, plugin.fresh_copy()?, setup)?;
        let hooks = Hooks::of(plugin, &instance.library)?;
        let parameters = Parameters {
            cache_size: setup.k as u64,
            default_ttl: 365 * 86_400,
            hashpower: (setup.k.ilog2() + 1).min(24).cast_signed(),
            ..Parameters::default()
        };
        // SAFETY: the argument is as libCacheSim passes it.
        let state = instance.call(Call::Create, || unsafe { (hooks.init)(parameters) });
        Ok(Self {
            hooks,
            state,
            requests: Requests::new(future),
            resident: HashMap::default(),
            instance,
        })
    }

    #[inline(always)]
    fn call<T>(
        &mut self,
        call: Call,
        hook: unsafe extern "C-unwind" fn(*mut c_void, *const Request) -> T,
        (page, number): (Page, u64),
    ) -> T {
        let request = self
            .requests
            .describe(page, number, !matches!(call, Call::Victim));
        // SAFETY: the state came from this copy's `cache_init_hook`.
        self.instance
            .call(call, || unsafe { hook(self.state, request) })
    }
}

impl Policy for Hooked {
    fn hit(&mut self, page: Page, host: &mut Host<'_>) {
        self.call(Call::Hit, self.hooks.hit, (page, host.number(page)));
    }

    fn victim(&mut self, incoming: Page, host: &mut Host<'_>) -> Page {
        let number = self.call(
            Call::Victim,
            self.hooks.eviction,
            (incoming, host.number(incoming)),
        );
        self.resident.remove(&number).unwrap_or_else(|| {
            host.fail(format!("its victim, page {number}, is not resident"));
            NO_PAGE
        })
    }

    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        let number = host.number(page);
        self.resident.insert(number, page);
        self.call(Call::Loaded, self.hooks.miss, (page, number));
    }
}

impl Drop for Hooked {
    fn drop(&mut self) {
        if let Some(free) = self.hooks.free {
            // SAFETY: the state came from this copy, and is not used again.
            self.instance
                .call(Call::Destroy, || unsafe { free(self.state) });
        }
    }
}
