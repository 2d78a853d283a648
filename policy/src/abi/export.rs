//! The plugin's side of the C interface: a [`Policy`] behind C functions.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_void};
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::str::FromStr;

use super::{Create, NO_PAGE, RawHost, RawPolicy, RawSetup, panics};
use crate::{Catalog, Hits, Host, Page, Policy, Setup};

/// Exports a policy from a `cdylib` crate, to be loaded as `plugin:PATH`.
///
/// The short form takes a function from [`Setup`] to the policy:
///
/// ```
/// use pagewarden_policy::{Host, Page, Policy, export_policy};
///
/// /// Last in, first out.
/// struct Lifo(Page);
///
/// impl Policy for Lifo {
///     fn hit(&mut self, _: Page, _: &mut Host<'_>) {}
///     fn victim(&mut self, _: Page, _: &mut Host<'_>) -> Page { self.0 }
///     fn loaded(&mut self, page: Page, _: &mut Host<'_>) { self.0 = page }
/// }
///
/// export_policy!(|_setup| Lifo(Page(0)));
/// ```
///
/// The long form declares the policy's options and whether it uses the seed. Its function also
/// gets the [`PluginOptions`], and may refuse them with a `String`:
///
/// ```
/// # use pagewarden_policy::{Host, Page, Policy, export_policy};
/// # struct Sampled { samples: u32, seed: u64 }
/// # impl Policy for Sampled {
/// #     fn hit(&mut self, _: Page, _: &mut Host<'_>) {}
/// #     fn victim(&mut self, _: Page, _: &mut Host<'_>) -> Page { Page(0) }
/// #     fn loaded(&mut self, _: Page, _: &mut Host<'_>) {}
/// # }
/// export_policy! {
///     options: ["samples"],
///     randomized: true,
///     build: |setup, options| {
///         let samples = options.get("samples")?.unwrap_or(5);
///         Ok(Sampled { samples, seed: setup.seed })
///     },
/// }
/// ```
///
/// A panic in the policy stops the run with its message.
#[macro_export]
macro_rules! export_policy {
    (
        options: [$($option:literal),* $(,)?],
        randomized: $randomized:expr,
        build: $build:expr $(,)?
    ) => {
        const _: () = {
            use $crate::abi as __abi;

            unsafe extern "C-unwind" fn __create(
                setup: *mut __abi::RawSetup,
                host: *mut __abi::RawHost,
            ) -> *mut ::core::ffi::c_void {
                let build = $crate::PluginOptions::builder($build);
                // SAFETY: the host passes its setup and itself.
                unsafe { __abi::create(setup, host, build) }
            }

            #[unsafe(export_name = "pagewarden_policy")]
            static __POLICY: __abi::RawPolicy = __abi::describe(
                __create,
                &[$(::core::concat!($option, "\0").as_ptr().cast(),)* ::core::ptr::null()],
                $randomized,
            );
        };
    };
    ($build:expr $(,)?) => {
        $crate::export_policy! {
            options: [],
            randomized: false,
            build: |setup, _| {
                let build: fn(&$crate::Setup) -> _ = $build;
                ::core::result::Result::Ok(build(setup))
            },
        }
    };
}

/// The options in `plugin:PATH:name=value`, as [`export_policy!`] hands them to a policy.
#[derive(Debug)]
pub struct PluginOptions(Vec<(String, String)>);

impl PluginOptions {
    /// The option's value, if it was given. The error says why it does not parse.
    pub fn get<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, String> {
        let given = self.0.iter().find(|(given, _)| given == name);
        let parse = |(_, value): &(String, String)| {
            value
                .parse()
                .map_err(|error| format!("`{name}={value}` is not valid: {error}"))
        };
        given.map(parse).transpose()
    }

    /// Gives the macro's closure its argument types outside any `unsafe` block.
    #[doc(hidden)]
    pub fn builder<P, F: FnOnce(&Setup, &Self) -> Result<P, String>>(build: F) -> F {
        build
    }
}

// SAFETY: its one pointer leads to constant strings.
unsafe impl Sync for RawPolicy {}

pub const fn describe(
    create: Create,
    options: &'static [*const c_char],
    randomized: bool,
) -> RawPolicy {
    RawPolicy {
        abi: super::VERSION,
        // Rust's statics are safe to share, and they are shared when the policy is linked in.
        flags: super::SHAREABLE | if randomized { super::RANDOMIZED } else { 0 },
        options: options.as_ptr(),
        create: Some(create),
        hit: Some(hit),
        victim: Some(victim),
        extra_victim: Some(extra_victim),
        loaded: Some(loaded),
        destroy: Some(destroy),
    }
}

struct Exported {
    policy: Box<dyn Policy>,
    /// A copy of the host's catalog, whose layout may differ from the one compiled in here.
    catalog: Catalog,
    watched: Vec<Page>,
}

/// Runs `call`, and turns its error or panic into a failure of the run.
///
/// # Safety
/// `host` is the argument of the call in progress, here and in the functions below.
unsafe fn contain<T>(host: *mut RawHost, call: impl FnOnce() -> Result<T, String>) -> Option<T> {
    let cause = match panics::catch(call).flatten() {
        Ok(value) => return Some(value),
        Err(cause) => cause,
    };
    let cause = CString::new(cause.replace('\0', " ")).unwrap_or_default();
    // SAFETY: the caller's promise; the host copies the string.
    unsafe { ((*host).fail)(host, cause.as_ptr()) };
    None
}

/// # Safety
/// `setup` and `host` are the arguments of the host's call to `create`.
pub unsafe fn create<P: Policy + 'static>(
    setup: *mut RawSetup,
    host: *mut RawHost,
    build: impl FnOnce(&Setup, &PluginOptions) -> Result<P, String>,
) -> *mut c_void {
    panics::install_hook();
    // SAFETY: the caller's promise.
    let raw = unsafe { &mut *setup };
    let option = |index| {
        // SAFETY: the setup holds `option_count` pairs of C strings.
        unsafe {
            let option = &*raw.options.add(index);
            let text = |text| CStr::from_ptr(text).to_string_lossy().into_owned();
            (text(option.name), text(option.value))
        }
    };
    let options = PluginOptions((0..raw.option_count).map(option).collect());
    let k = usize::try_from(raw.k).unwrap_or(usize::MAX);
    let setup = Setup::new(k).seed(raw.seed).heavy_cost(raw.heavy_cost);
    let instance = || {
        let policy = Box::new(build(&setup, &options)?);
        if policy.hits() == Hits::Watched {
            raw.hits = super::HITS_WATCHED;
        }
        Ok(Box::new(Exported {
            policy,
            catalog: Catalog::new(1),
            watched: Vec::new(),
        }))
    };
    // SAFETY: the caller's promise.
    unsafe { contain(host, instance) }.map_or(ptr::null_mut(), |made| Box::into_raw(made).cast())
}

/// # Safety
/// `this` came from [`create`], and no other call is using it.
unsafe fn forward<T>(
    this: *mut c_void,
    raw: *mut RawHost,
    call: impl FnOnce(&mut dyn Policy, &mut Host<'_>) -> T,
) -> Option<T> {
    // SAFETY: the caller's promise.
    let (this, known) = unsafe { (&mut *this.cast::<Exported>(), ((*raw).known_pages)(raw)) };
    for page in (this.catalog.len() as u32..known).map(Page) {
        // SAFETY: as above, and the host knows the page.
        let (number, weight) = unsafe { (((*raw).number)(raw, page), ((*raw).weight)(raw, page)) };
        this.catalog.add(number, false);
        this.catalog.set_weight(page, weight);
    }
    let served = || {
        let mut host = Host {
            catalog: &this.catalog,
            watched: Some(&mut this.watched),
            failure: None,
        };
        let value = call(&mut *this.policy, &mut host);
        host.failure.map_or(Ok(value), Err)
    };
    // SAFETY: the caller's promise.
    let value = unsafe { contain(raw, served) };
    if !this.watched.is_empty() {
        // SAFETY: as above, with a slice's own pointer and length.
        unsafe { ((*raw).watch)(raw, this.watched.as_ptr(), this.watched.len()) };
        this.watched.clear();
    }
    value
}

unsafe extern "C-unwind" fn hit(this: *mut c_void, page: Page, host: *mut RawHost) {
    // SAFETY: the host passes the instance and itself, one call at a time.
    unsafe { forward(this, host, |policy, host| policy.hit(page, host)) };
}

unsafe extern "C-unwind" fn victim(this: *mut c_void, incoming: Page, host: *mut RawHost) -> Page {
    // SAFETY: as in `hit`.
    unsafe { forward(this, host, |policy, host| policy.victim(incoming, host)) }.unwrap_or(NO_PAGE)
}

unsafe extern "C-unwind" fn extra_victim(this: *mut c_void, host: *mut RawHost) -> Page {
    // SAFETY: as in `hit`.
    let extra = unsafe { forward(this, host, |policy, host| policy.extra_victim(host)) };
    extra.flatten().unwrap_or(NO_PAGE)
}

unsafe extern "C-unwind" fn loaded(this: *mut c_void, page: Page, host: *mut RawHost) {
    // SAFETY: as in `hit`.
    unsafe { forward(this, host, |policy, host| policy.loaded(page, host)) };
}

unsafe extern "C-unwind" fn destroy(this: *mut c_void) {
    // SAFETY: `this` came from `create`, and the host is done with it.
    let this = unsafe { Box::from_raw(this.cast::<Exported>()) };
    // The results are complete by now, and the panic hook has printed the message.
    let _ = catch_unwind(AssertUnwindSafe(|| drop(this)));
}
