//! The parts of a program that its figures are owed to: its code, its mappings and its processes.

use serde::{Deserialize, Serialize};

/// A function or a mapping, and its misses.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Site {
    /// The function, or else the file and offset; or the mapping.
    pub name: String,
    /// Its misses. Those of a function are estimated from a sample.
    pub misses: u64,
    /// Those beyond the optimum's misses there, which can be the greater. `None` with no optimum.
    pub excess: Option<i64>,
    /// The source file and line with the most of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub line: Option<String>,
    /// The caller that more than half of them came through.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub caller: Option<String>,
}

/// What goes with the [`sites`](crate::Results::sites).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Blame {
    /// The policy whose misses they are.
    pub policy: String,
    /// The size at which it missed.
    pub k_bytes: u64,
    /// The misses that have a stack.
    pub samples: u64,
    /// By falling misses.
    pub mappings: Vec<Site>,
    /// The misses as folded stacks, a line each. JSON does not have them.
    #[serde(skip)]
    pub folded: String,
}

/// The processes that ran one program, where a row is about several together.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ProgramShare {
    /// The program's file name.
    pub name: String,
    /// How many processes ran it and used a page.
    pub processes: u64,
    /// The most paged memory that one of them had in use, shared memory included.
    pub largest_bytes: u64,
    /// Their misses in a live run.
    pub misses: Option<u64>,
}
