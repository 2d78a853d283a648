//! A plugin's file, and loaded copies of it.
//!
//! Every copy is loaded from its own memfd. So each has its own globals, and rebuilding the
//! file neither disturbs a run nor leaves a later load with the old code.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use libloading::os::unix::{Library as Handle, RTLD_LOCAL, RTLD_NOW};
use nix::sys::memfd::{MFdFlags, memfd_create};
use pagewarden_policy::PolicyError;

use crate::elf::{self, Image};
use crate::spec::Spec;
use crate::watchdog::{Call, Watch};

const NOT_A_LIBRARY: &str = "it is not a shared library for this machine\n  \
    build one with `cc -O2 -shared -fPIC`, or from a Rust crate with crate-type = [\"cdylib\"]";

/// A plugin that has been found and loads.
pub(crate) struct Plugin {
    pub spec: Spec,
    image: Image,
    /// The copy that is asked for its symbols. It also keeps the dependencies loaded.
    pub first: Arc<Library>,
}

impl Plugin {
    pub fn load(spec: Spec) -> Result<Self, PolicyError> {
        let image = read(&spec.path).map_err(|cause| spec.failure(cause))?;
        let first = Library::copy(&spec, &image).or_else(|_| {
            // Dependencies found through `$ORIGIN` load only for the file in its own place.
            // That also gives an error in terms of the real path.
            let _original = Library::open(&spec, &Path::new(".").join(&spec.path))?;
            Library::copy(&spec, &image)
        })?;
        Ok(Self {
            spec,
            image,
            first: Arc::new(first),
        })
    }

    /// A copy whose globals are as in the file.
    pub fn fresh_copy(&self) -> Result<Arc<Library>, PolicyError> {
        Library::copy(&self.spec, &self.image).map(Arc::new)
    }

    pub fn uses_rand(&self) -> bool {
        self.image.uses_rand
    }
}

fn read(path: &Path) -> Result<Image, String> {
    let unreadable = |error: io::Error| format!("cannot read {}: {error}", path.display());
    if !fs::metadata(path).map_err(unreadable)?.is_file() {
        return Err(NOT_A_LIBRARY.into());
    }
    let mut file = File::open(path).map_err(unreadable)?;
    let mut bytes = Vec::new();
    // The start is enough to refuse a large file that was named by mistake.
    let mut start = Read::take(&mut file, elf::HEADER_SIZE as u64);
    start.read_to_end(&mut bytes).map_err(unreadable)?;
    if !Image::is_shared_library(&bytes) {
        return Err(NOT_A_LIBRARY.into());
    }
    file.read_to_end(&mut bytes).map_err(unreadable)?;
    Image::parse(bytes).ok_or_else(|| "the file is cut short or damaged\n  build it again".into())
}

/// One loaded copy.
pub(crate) struct Library {
    /// `None` only while it is dropped.
    handle: Option<Handle>,
    watch: Watch,
    /// The memfd of a copy, kept open for a debugger to read.
    file: Option<File>,
}

impl Library {
    fn open(spec: &Spec, path: &Path) -> Result<Self, PolicyError> {
        let mut watch = Watch::new(spec, None)?;
        // SAFETY: a plugin is trusted code, and the user asked for this one.
        let open = || unsafe { Handle::open(Some(path), RTLD_NOW | RTLD_LOCAL) };
        let handle = watch.during(Call::Load, open);
        let handle =
            handle.map_err(|error| spec.failure(format_args!("it does not load: {error}")))?;
        Ok(Self {
            handle: Some(handle),
            watch,
            file: None,
        })
    }

    fn copy(spec: &Spec, image: &Image) -> Result<Self, PolicyError> {
        static COPIES: AtomicU64 = AtomicU64::new(0);

        let failed =
            |error: io::Error| spec.failure(format_args!("cannot copy it to memory: {error}"));
        let memfd = memfd_create("pagewarden-plugin", MFdFlags::MFD_CLOEXEC);
        let mut file = File::from(memfd.map_err(io::Error::from).map_err(failed)?);
        file.write_all(&image.bytes).map_err(failed)?;

        // A debugger opens this path too, and would take `self` to mean itself.
        let folder = fs::canonicalize("/proc/self/fd").map_err(failed)?;
        // The loader returns the old library for a path that it knows, and a library that
        // cannot be unloaded outlives its descriptor. So the copy's number is spelled in binary,
        // in steps that lead nowhere.
        let number = format!("{:b}", COPIES.fetch_add(1, Ordering::Relaxed));
        let steps = number.replace('0', "/").replace('1', "./");
        let path = format!("{}/{steps}{}", folder.display(), file.as_raw_fd());
        let mut copy = Self::open(spec, Path::new(&path))?;
        copy.file = Some(file);
        Ok(copy)
    }

    /// The address of a symbol, as a `T`.
    ///
    /// # Safety
    /// `T` is the pointer type that fits the symbol, and is not used once `self` is dropped.
    pub unsafe fn symbol<T: Copy>(&self, name: &str) -> Option<T> {
        // SAFETY: the caller's promise.
        unsafe { self.handle.as_ref()?.get::<T>(name.as_bytes()) }
            .ok()
            .map(|symbol| *symbol)
    }
}

impl Drop for Library {
    fn drop(&mut self) {
        self.watch.during(Call::Unload, || self.handle = None);
    }
}
