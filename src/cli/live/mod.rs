//! What `run` and `record` share: the thing to page, and how its hits are seen.

pub mod fatal;
pub mod heavy_cost;
pub mod interrupt;
pub mod program;
pub mod rows;
pub mod traces;
pub mod workload;

use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::Arc;

use pagewarden_pager::{Error, Heavy, Settings, Stores};
use pagewarden_store::StoreSpec;
use pagewarden_trace::Window;

use super::input::tell;
use super::{is_usage, usage};

/// The exit status when the pager, and not the program, has failed.
pub const PAGER_FAILED: u8 = 125;

#[derive(clap::Args)]
pub struct Subject {
    /// A built-in workload, with options after a colon: sort, sort:file=PATH, matmul,
    /// matmul:block=32, hash-join, btree, graph, scan, loop or zipf
    #[arg(
        long,
        value_name = "SPEC",
        group = "subject",
        help_heading = "What to page"
    )]
    pub workload: Option<String>,

    /// An unmodified program and its arguments
    #[arg(
        last = true,
        value_name = "PROGRAM",
        group = "subject",
        help_heading = "What to page"
    )]
    pub program: Vec<OsString>,

    /// Keep only the pages of the latest N faults mapped, so that hits on the others are seen;
    /// `auto` aims at 4 hits per miss, and `off` shows only what the policy asks for [default: 8
    /// for a workload, 1 for a trace; for a program, auto in `run` and 64 in `record`]
    #[arg(long, value_name = "N|auto|off", value_parser = window, help_heading = "Paging")]
    pub window: Option<Window>,

    /// Page as on kernels before 6.8, without UFFDIO_MOVE
    #[arg(long, help_heading = "Paging")]
    no_move: bool,
}

fn window(text: &str) -> Result<Window, &'static str> {
    match (text, text.parse()) {
        ("auto", _) => Ok(Window::Auto),
        ("off", _) => Ok(Window::Off),
        (_, Ok(pages @ 1..=1_000_000_000)) => Ok(Window::Pages(pages)),
        _ => Err("give a number of pages from 1 to 1000000000, `auto` or `off`"),
    }
}

impl Subject {
    pub fn is_program(&self) -> bool {
        !self.program.is_empty()
    }

    /// Settings that evict nothing yet.
    pub fn settings(
        &self,
        seed: u64,
        usual_window: Window,
        heavy: Option<(Heavy, u64)>,
    ) -> Settings {
        let (heavy, heavy_cost) = heavy.unwrap_or((Arc::new(|_| false), 1));
        let window = self.window.unwrap_or(usual_window);
        Settings {
            limit: None,
            seed,
            window,
            heavy,
            heavy_cost,
            use_move: !self.no_move,
        }
    }

    /// Runs a command. Beside a program, a failure of ours needs a status that stands apart.
    pub fn carry_out(
        &self,
        command: impl FnOnce() -> anyhow::Result<u8>,
    ) -> anyhow::Result<ExitCode> {
        fatal::prepare(if self.is_program() { PAGER_FAILED } else { 1 });
        let status = match command() {
            Err(error) if self.is_program() && !is_usage(&error) => {
                tell(&format!("error: {error:#}"));
                program::status_for(&error)
            }
            other => other?,
        };
        fatal::exit_if_struck(status);
        Ok(status.into())
    }
}

/// A pager error, as wrong usage if it is that.
pub fn classify(error: Error) -> anyhow::Error {
    match error {
        Error::Settings(text) => usage(text),
        Error::Policy(cause) => cause.into(),
        other => other.into(),
    }
}

/// The stores that each run opens afresh.
pub struct StoreSpecs {
    pub light: StoreSpec,
    pub heavy: Option<StoreSpec>,
}

impl StoreSpecs {
    /// Not done by clap, whose error would repeat a password.
    pub fn parse(light: &str, heavy: Option<&str>) -> anyhow::Result<Self> {
        let parse = |flag, text: &str| {
            text.parse()
                .map_err(|cause| usage(format!("{flag}: {cause}")))
        };
        Ok(Self {
            light: parse("--store", light)?,
            heavy: heavy.map(|text| parse("--heavy-store", text)).transpose()?,
        })
    }

    pub fn open(&self) -> anyhow::Result<Stores> {
        Ok(Stores {
            light: self.light.open()?,
            heavy: self.heavy.as_ref().map(StoreSpec::open).transpose()?,
        })
    }
}
