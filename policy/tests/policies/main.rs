//! The built-in policies, their table and the conformance suite, through the public API.

mod conformance;
mod contract;
mod expectation;
mod frees;
mod linux;
mod models;
mod prefetch;
mod randcache;
mod run;
mod table;
