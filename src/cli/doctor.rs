//! `pagewarden doctor`: what this kernel and user can do, and the remedy for the rest.

use std::io::Write;

use pagewarden_pager::kernel::{Kernel, PRIVILEGE_REMEDY, Route, SWAP_HAZARD};
use pagewarden_pager::program::{attach, rehearse};

use crate::{PAGE_SIZE, Region};

/// Say what this kernel and user can do, and how to get the rest
#[derive(clap::Args)]
#[command(
    after_help = "The status is 1 if nothing can be paged.\n\nExamples:\n  pagewarden doctor"
)]
pub struct Args {}

const PROGRAMS: &str = "programs, through ptrace and a seccomp filter";

/// Evicts a page to the default store and gets it back.
fn try_paging() -> anyhow::Result<()> {
    let (_, kept) = Region::new(2, 1)?.run(|memory| {
        memory[0] = 1;
        std::hint::black_box(&mut *memory)[PAGE_SIZE] = 2;
        std::hint::black_box(memory)[0] == 1
    })?;
    anyhow::ensure!(kept, "a page came back changed");
    Ok(())
}

pub fn main(_args: Args) -> anyhow::Result<u8> {
    let mut out = std::io::stdout().lock();
    let system = nix::sys::utsname::uname()?;
    writeln!(
        out,
        "Linux {}, user {}\n",
        system.release().display(),
        nix::unistd::geteuid()
    )?;
    let mut say = |can: bool, what: &str, remedy: &str| {
        writeln!(out, "{:<4} {what}", if can { "yes" } else { "NO" })?;
        remedy
            .lines()
            .filter(|_| !can)
            .try_for_each(|line| writeln!(out, "       {line}"))
    };
    say(
        true,
        "compare, inspect and the other commands on traces",
        "",
    )?;
    let paging = try_paging();
    let cause = paging
        .as_ref()
        .err()
        .map(ToString::to_string)
        .unwrap_or_default();
    say(
        paging.is_ok(),
        "built-in workloads, --from-trace and Region, through userfaultfd",
        &cause,
    )?;
    if let Ok(kernel) = Kernel::probe() {
        let by = if kernel.route == Route::Device {
            ", by /dev/userfaultfd"
        } else {
            ""
        };
        say(
            kernel.serves_system_calls(),
            &format!("system calls on a Region{by}"),
            &format!(
                "A system call could not wait for a page. That is a privilege;\n{PRIVILEGE_REMEDY}"
            ),
        )?;
        match rehearse() {
            _ if !kernel.serves_system_calls() => {
                say(false, PROGRAMS, "They need the same privilege.")?
            }
            Err(cause) => say(false, PROGRAMS, &cause.to_string())?,
            Ok(abilities) => {
                say(true, PROGRAMS, "")?;
                say(
                    abilities.follows_other_users,
                    "paging what a program starts as another user",
                    "It runs unpaged, and the report names it. The sysctl or /dev/userfaultfd\n\
                     mends that; in Docker, add --device /dev/userfaultfd.",
                )?;
                say(
                    abilities.keeps_setuid,
                    "setuid programs with their privilege",
                    "They run without it, and the report names them. To keep it:\n  \
                     sudo pagewarden run ... -- runuser -u $USER -- PROGRAM",
                )?;
            }
        }
        let obstacle = attach::obstacle(&kernel);
        say(
            obstacle.is_none(),
            "attaching to a running process with --pid",
            &obstacle.unwrap_or_default(),
        )?;
        say(
            kernel.can_move(),
            "UFFDIO_MOVE",
            &if kernel.shuns_move() {
                format!(
                    "Pages are copied instead, which is slower. There is swap, and\n{SWAP_HAZARD}."
                )
            } else {
                "Pages are copied instead, which is slower. Linux 6.8 has it.".into()
            },
        )?;
    }
    Ok(if paging.is_ok() { 0 } else { 1 })
}
