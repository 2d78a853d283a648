//! The host's side of `pagewarden.h`.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::Arc;
use std::{ptr, slice};

use pagewarden_policy::abi::{self, Choose, Notify, RawHost, RawOption, RawPolicy, RawSetup};
use pagewarden_policy::{Hits, Host, Page, Policy, PolicyError, Recipe, Setup};

use crate::instance::Instance;
use crate::library::{Library, Plugin};
use crate::watchdog::Call;

/// `None` if the library does not use this interface.
pub(crate) fn recipe(plugin: &Arc<Plugin>) -> Result<Option<Recipe>, PolicyError> {
    let Some(table) = Table::of(plugin, &plugin.first)? else {
        return Ok(None);
    };
    plugin.spec.allow_only(&table.option_names())?;
    let flags = table.raw.flags;
    let owned = Arc::clone(plugin);
    let recipe = Recipe::fallible(&plugin.spec.name, move |setup| {
        let shared = flags & abi::SHAREABLE != 0;
        let library = if shared {
            Arc::clone(&owned.first)
        } else {
            owned.fresh_copy()?
        };
        Ok(Box::new(Native::create(&owned, library, setup)?))
    });
    Ok(Some(recipe.randomized(
        flags & abi::RANDOMIZED != 0 || plugin.uses_rand(),
    )))
}

/// A library's `pagewarden_policy`, checked.
struct Table {
    raw: RawPolicy,
    victim: Choose,
    loaded: Notify,
}

impl Table {
    fn of(plugin: &Plugin, library: &Library) -> Result<Option<Self>, PolicyError> {
        // SAFETY: the header gives the symbol this type, and whoever keeps the table keeps the
        // library.
        let Some(raw) = (unsafe { library.symbol::<*const RawPolicy>("pagewarden_policy") }) else {
            return Ok(None);
        };
        // SAFETY: every version of the struct begins with this field.
        let version = unsafe { raw.cast::<u32>().read_unaligned() };
        if version != abi::VERSION {
            return Err(plugin.spec.failure(format_args!(
                "it was built for plugin ABI version {version}, and this pagewarden has version {}\n  \
                 set `.abi = PW_ABI` and build it with the header that `pagewarden header` prints",
                abi::VERSION
            )));
        }
        // SAFETY: the version says that the whole struct is there.
        let raw = unsafe { *raw };
        let lacks = |name| {
            plugin
                .spec
                .failure(format_args!("its pagewarden_policy has no `{name}`"))
        };
        let victim = raw.victim.ok_or_else(|| lacks("victim"))?;
        let loaded = raw.loaded.ok_or_else(|| lacks("loaded"))?;
        Ok(Some(Self {
            raw,
            victim,
            loaded,
        }))
    }

    fn option_names(&self) -> Vec<String> {
        let mut names = Vec::new();
        let mut next = self.raw.options;
        // SAFETY: the list is absent, or it is C strings that end in a null pointer.
        unsafe {
            while !next.is_null() && !(*next).is_null() {
                names.push(CStr::from_ptr(*next).to_string_lossy().into_owned());
                next = next.add(1);
            }
        }
        names
    }
}

/// What a plugin's `pw_host *` points to.
#[repr(C)]
struct Bridge {
    raw: RawHost,
    /// The host of the call in progress; null in `create` and `destroy`.
    host: *mut Host<'static>,
    /// A failure that came while there was no host.
    refusal: Option<String>,
}

impl Bridge {
    /// # Safety
    /// `raw` is the pointer that a plugin was given, used during a call on that call's thread.
    unsafe fn behind<'a>(raw: *mut RawHost) -> &'a mut Self {
        // SAFETY: `raw` is the first field of a bridge, and the caller is its only user.
        unsafe { &mut *raw.cast() }
    }

    fn host(&mut self) -> Option<&mut Host<'static>> {
        // SAFETY: `Native::call` sets the pointer for each call, and `drop` clears it.
        unsafe { self.host.as_mut() }
    }

    fn known_pages(&mut self) -> usize {
        self.host().map_or(0, |host| host.known_pages())
    }

    fn fail(&mut self, cause: String) {
        match self.host() {
            Some(host) => host.fail(cause),
            None => _ = self.refusal.get_or_insert(cause),
        }
    }

    /// The host, unless it does not know `page`, which fails the run.
    #[inline]
    fn host_of(&mut self, page: Page, function: &str) -> Option<&mut Host<'static>> {
        if page.index() >= self.known_pages() {
            self.refuse(page, function);
            return None;
        }
        self.host()
    }

    #[cold]
    fn refuse(&mut self, Page(id): Page, function: &str) {
        self.fail(format!(
            "it passed {id} to `{function}`, and no page has that id"
        ));
    }
}

unsafe extern "C" fn weight(raw: *mut RawHost, page: Page) -> u64 {
    // SAFETY: the header asks this of a plugin.
    let bridge = unsafe { Bridge::behind(raw) };
    bridge
        .host_of(page, "weight")
        .map_or(1, |host| host.weight(page))
}

unsafe extern "C" fn number(raw: *mut RawHost, page: Page) -> u64 {
    // SAFETY: as in `weight`.
    let bridge = unsafe { Bridge::behind(raw) };
    bridge
        .host_of(page, "number")
        .map_or(0, |host| host.number(page))
}

unsafe extern "C" fn known_pages(raw: *mut RawHost) -> u32 {
    // SAFETY: as in `weight`.
    unsafe { Bridge::behind(raw) }.known_pages() as u32
}

unsafe extern "C" fn watch(raw: *mut RawHost, pages: *const Page, count: usize) {
    if count == 0 {
        return;
    }
    // SAFETY: as in `weight`, and the plugin passes `count` pages.
    let (bridge, pages) = unsafe { (Bridge::behind(raw), slice::from_raw_parts(pages, count)) };
    if let Some(host) = bridge.host() {
        host.watch(pages.iter().copied());
    }
}

unsafe extern "C" fn fail(raw: *mut RawHost, cause: *const c_char) {
    // SAFETY: as in `weight`, and a cause is a C string.
    unsafe {
        let cause = if cause.is_null() {
            c"it failed"
        } else {
            CStr::from_ptr(cause)
        };
        Bridge::behind(raw).fail(cause.to_string_lossy().into_owned());
    }
}

struct Native {
    table: Table,
    state: *mut c_void,
    /// From `Box::into_raw`, so that a plugin may keep the pointer from one call to the next.
    bridge: *mut Bridge,
    hits: Hits,
    instance: Instance,
}

// SAFETY: the header tells plugins that calls come from different threads, one at a time.
unsafe impl Send for Native {}

impl Native {
    fn create(plugin: &Plugin, library: Arc<Library>, setup: &Setup) -> Result<Self, PolicyError> {
        let table = Table::of(plugin, &library)?.expect("every copy has the first one's symbols");
        let text = |text: &str| CString::new(text).expect("a spec holds no control character");
        let given = plugin.spec.options.iter();
        let given: Vec<_> = given
            .map(|(name, value)| (text(name), text(value)))
            .collect();
        let option = |(name, value): &(CString, CString)| RawOption {
            name: name.as_ptr(),
            value: value.as_ptr(),
        };
        let options: Vec<_> = given.iter().map(option).collect();
        let mut raw_setup = RawSetup {
            k: setup.k as u64,
            seed: setup.seed,
            heavy_cost: setup.heavy_cost,
            options: options.as_ptr(),
            option_count: options.len(),
            hits: abi::HITS_EVERY,
        };
        let instance = Instance::new(plugin, library, setup)?;
        let raw = RawHost {
            weight,
            number,
            known_pages,
            watch,
            fail,
        };
        let bridge = Box::into_raw(Box::new(Bridge {
            raw,
            host: ptr::null_mut(),
            refusal: None,
        }));
        let mut this = Self {
            table,
            state: ptr::null_mut(),
            bridge,
            hits: Hits::Every,
            instance,
        };

        if let Some(create) = this.table.raw.create {
            // SAFETY: the arguments are as the header describes them.
            let create = || unsafe { create(&raw mut raw_setup, bridge.cast()) };
            this.state = this.instance.call(Call::Create, create);
        }
        // SAFETY: no call is in progress.
        if let Some(cause) = unsafe { (*bridge).refusal.take() } {
            this.table.raw.destroy = None;
            return Err(plugin.spec.failure(cause));
        }
        this.hits = match raw_setup.hits {
            abi::HITS_EVERY if this.table.raw.hit.is_some() => Hits::Every,
            // A policy with no `hit` needs none, and a live run need not pay for them.
            abi::HITS_EVERY | abi::HITS_WATCHED => Hits::Watched,
            _ => {
                return Err(plugin
                    .spec
                    .failure("`hits` is PW_HITS_EVERY or PW_HITS_WATCHED"));
            }
        };
        Ok(this)
    }

    #[inline(always)]
    fn call<T>(
        &mut self,
        call: Call,
        host: &mut Host<'_>,
        code: impl FnOnce(*mut c_void, *mut RawHost) -> T,
    ) -> T {
        let (state, bridge) = (self.state, self.bridge);
        // SAFETY: no call is in progress, and the pointer is only read during this one.
        unsafe { (*bridge).host = ptr::from_mut(host).cast() };
        self.instance.call(call, move || code(state, bridge.cast()))
    }
}

impl Policy for Native {
    #[inline]
    fn hit(&mut self, page: Page, host: &mut Host<'_>) {
        if let Some(hit) = self.table.raw.hit {
            // SAFETY: the arguments are as the header describes them.
            self.call(Call::Hit, host, move |state, host| unsafe {
                hit(state, page, host)
            });
        }
    }

    #[inline]
    fn victim(&mut self, incoming: Page, host: &mut Host<'_>) -> Page {
        let victim = self.table.victim;
        // SAFETY: as in `hit`.
        self.call(Call::Victim, host, move |state, host| unsafe {
            victim(state, incoming, host)
        })
    }

    #[inline]
    fn extra_victim(&mut self, host: &mut Host<'_>) -> Option<Page> {
        let extra = self.table.raw.extra_victim?;
        // SAFETY: as in `hit`.
        let page = self.call(Call::Victim, host, move |state, host| unsafe {
            extra(state, host)
        });
        (page != abi::NO_PAGE).then_some(page)
    }

    #[inline]
    fn loaded(&mut self, page: Page, host: &mut Host<'_>) {
        let loaded = self.table.loaded;
        // SAFETY: as in `hit`.
        self.call(Call::Loaded, host, move |state, host| unsafe {
            loaded(state, page, host)
        });
    }

    fn hits(&self) -> Hits {
        self.hits
    }
}

impl Drop for Native {
    fn drop(&mut self) {
        // SAFETY: `state` came from `create`, and the bridge from `Box::into_raw`. Neither is
        // used after this.
        unsafe {
            (*self.bridge).host = ptr::null_mut();
            if let Some(destroy) = self.table.raw.destroy {
                self.instance.call(Call::Destroy, || destroy(self.state));
            }
            drop(Box::from_raw(self.bridge));
        }
    }
}
