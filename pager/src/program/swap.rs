//! Changes the policy or k of a running program, from another process.
//!
//! A request is `swap`, the process, k and the policy, a line each; k and the policy may be
//! empty. The answer starts with `+` for success, `?` for settings that cannot work, or `-`.

use std::fs;
use std::os::fd::AsRawFd;

use crossbeam_channel::bounded;
use nix::sys::socket::{self, MsgFlags};
use nix::unistd::Pid;

use super::desk::Mail;
use super::run::Run;
use super::small::Whom;
use super::{check_k, listener, procfs};
use crate::error::Doing;
use crate::{Error, lock};

pub const LONGEST_MESSAGE: usize = 16 << 10;

/// The socket of the run that `supervisor` is supervising.
fn socket_of(supervisor: Pid) -> Option<String> {
    procfs::threads(supervisor).into_iter().find_map(|thread| {
        let name = fs::read_to_string(format!("/proc/{supervisor}/task/{thread}/comm")).ok()?;
        (name.starts_with(listener::NAME_PREFIX)).then(|| name.trim_end().to_owned())
    })
}

/// Changes one paged process, or all of them if `pid` is their supervisor's. Returns a line for
/// each process, saying what is now in force.
pub fn swap(pid: u32, k: Option<usize>, policy: Option<&str>) -> Result<String, Error> {
    let name = procfs::lineage(Pid::from_raw(pid as i32))
        .find_map(socket_of)
        .ok_or_else(|| {
            Error::System(format!(
                "process {pid} is not under a `pagewarden run`; \
             give the id of that command or of its program"
            ))
        })?;
    let socket = listener::new_socket()?;
    socket::connect(socket.as_raw_fd(), &listener::address(&name)?)
        .doing("reach the supervisor")?;
    let k = k.map(|k| k.to_string()).unwrap_or_default();
    let request = format!("swap\n{pid}\n{k}\n{}", policy.unwrap_or_default());
    socket::send(
        socket.as_raw_fd(),
        request.as_bytes(),
        MsgFlags::MSG_NOSIGNAL,
    )
    .doing("ask the supervisor")?;
    let mut answer = vec![0; LONGEST_MESSAGE];
    let length = socket::recv(socket.as_raw_fd(), &mut answer, MsgFlags::empty())
        .doing("hear the supervisor")?;
    let answer = String::from_utf8_lossy(&answer[..length]);
    match answer.split_at_checked(1) {
        Some(("+", lines)) => Ok(lines.to_owned()),
        Some(("?", cause)) => Err(Error::Settings(cause.to_owned())),
        Some((_, cause)) => Err(Error::System(cause.to_owned())),
        None => Err(Error::System("the run ended before it answered".into())),
    }
}

pub fn answer(run: &Run, request: &[u8], is_our_user: bool) -> String {
    if !is_our_user {
        return "-only the user who started a run may change it".into();
    }
    match apply(run, &String::from_utf8_lossy(request)) {
        Ok(lines) => format!("+{lines}"),
        Err(Error::Settings(cause)) => format!("?{cause}"),
        Err(error) => format!("-{error}"),
    }
}

fn apply(run: &Run, request: &str) -> Result<String, Error> {
    let malformed = || Error::Settings("that is not a request to swap".into());
    let ["swap", pid, k, policy] = request.splitn(4, '\n').collect::<Vec<_>>()[..] else {
        return Err(malformed());
    };
    let pid = Pid::from_raw(pid.parse().map_err(|_| malformed())?);
    let k = (!k.is_empty())
        .then(|| k.parse().map_err(|_| malformed()))
        .transpose()?;
    k.map(check_k).transpose()?;
    let policy = (!policy.is_empty())
        .then(|| (run.resolve)(policy))
        .transpose()?;
    let mut settings = lock(&run.settings).clone();
    settings.change(k, policy.clone());
    settings.check()?;
    let everyone = pid == Pid::this();
    if everyone {
        *lock(&run.settings) = settings;
    }
    run.small.summon(match everyone {
        true => Whom::Unfit(k, policy.clone()),
        false => Whom::One(pid),
    });

    let mut lines = String::new();
    for record in run.records.live() {
        let process = record.owner.pid;
        let Some(desk) = record.desk.as_ref().filter(|_| everyone || process == pid) else {
            continue;
        };
        let (reply, answer) = bounded(1);
        desk.send(Mail::Swap(k, policy.clone(), reply));
        // No answer means that the process has ended.
        if let Some(now) = answer.recv().ok().transpose()?
            && lines.len() < LONGEST_MESSAGE / 2
        {
            let change = format!("{} with k = {} after {} faults", now.policy, now.k, now.at);
            if run.commons.is_some() {
                return Ok(format!("all processes together: {change}\n"));
            }
            lines += &format!("process {process}: {change}\n");
        }
    }
    if lines.is_empty() && !everyone {
        return Err(Error::System(format!("process {pid} is not being paged")));
    }
    Ok(lines)
}
