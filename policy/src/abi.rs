//! The C interface of plugins, field for field as in `pagewarden.h`, which documents it.
//!
//! It lives here so that a plugin in Rust needs only this crate. A policy's functions are
//! `C-unwind` because a C++ exception must not be undefined behaviour in the host.
#![allow(missing_docs)]

mod export;
mod panics;

use std::ffi::{c_char, c_void};

pub use export::{PluginOptions, create, describe};

use crate::Page;

pub const VERSION: u32 = 1;
pub const NO_PAGE: Page = Page(u32::MAX);
pub const HITS_EVERY: u32 = 0;
pub const HITS_WATCHED: u32 = 1;
pub const RANDOMIZED: u32 = 1;
pub const SHAREABLE: u32 = 2;

#[repr(C)]
pub struct RawHost {
    pub weight: unsafe extern "C" fn(*mut RawHost, Page) -> u64,
    pub number: unsafe extern "C" fn(*mut RawHost, Page) -> u64,
    pub known_pages: unsafe extern "C" fn(*mut RawHost) -> u32,
    pub watch: unsafe extern "C" fn(*mut RawHost, *const Page, usize),
    pub fail: unsafe extern "C" fn(*mut RawHost, *const c_char),
}

#[repr(C)]
pub struct RawOption {
    pub name: *const c_char,
    pub value: *const c_char,
}

#[repr(C)]
pub struct RawSetup {
    pub k: u64,
    pub seed: u64,
    pub heavy_cost: u64,
    pub options: *const RawOption,
    pub option_count: usize,
    pub hits: u32,
}

pub type Create = unsafe extern "C-unwind" fn(*mut RawSetup, *mut RawHost) -> *mut c_void;
pub type Notify = unsafe extern "C-unwind" fn(*mut c_void, Page, *mut RawHost);
pub type Choose = unsafe extern "C-unwind" fn(*mut c_void, Page, *mut RawHost) -> Page;

#[repr(C)]
#[derive(Clone, Copy)]
pub struct RawPolicy {
    pub abi: u32,
    pub flags: u32,
    pub options: *const *const c_char,
    pub create: Option<Create>,
    pub hit: Option<Notify>,
    pub victim: Option<Choose>,
    pub extra_victim: Option<unsafe extern "C-unwind" fn(*mut c_void, *mut RawHost) -> Page>,
    pub loaded: Option<Notify>,
    pub destroy: Option<unsafe extern "C-unwind" fn(*mut c_void)>,
}
