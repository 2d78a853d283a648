//! Starts the agent thread, and introduces it to the supervisor.

use core::ptr;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use pagewarden_sys::capability::{self, Holding};
use pagewarden_sys::mover::{Method, Mover};
use pagewarden_sys::probe::Probe;
use pagewarden_sys::uffd::Uffd;
use pagewarden_sys::wire::{AGENT_CLONE, AGENT_MAPPING, AGENT_NAME, Annex, Shared, welcome};
use pagewarden_sys::{Errno, arch, sleep_ms, syscall};

use crate::serve::Agent;

const SOCKET: i32 = libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC;
/// No descriptor, and no error.
const UNDECIDED: usize = 1 << 32;

/// Gives the two ends in the two halves of a word.
pub fn open_socket() -> Result<usize, Errno> {
    let mut ends = [0u32; 2];
    // SAFETY: the kernel writes two descriptors.
    unsafe { syscall!(SYS_socketpair, libc::AF_UNIX, SOCKET, 0, ends.as_mut_ptr()) }?;
    Ok(ends[0] as usize | (ends[1] as usize) << 32)
}

/// Starts a thread that libc does not know of. It has a copy of the descriptor table, so the
/// program can neither see nor close what it opens.
///
/// # Safety
/// `annex` must be this process's and have no agent. `ends` must be from [`open_socket`].
pub unsafe fn start_agent(
    annex: Annex,
    ends: [i32; 2],
    has_capability: bool,
) -> Result<usize, Errno> {
    // SAFETY: the same contract. The descriptors are ours.
    unsafe {
        let started = spawn(annex, main, ends[0] as usize, has_capability);
        for end in ends {
            let _ = syscall!(SYS_close, end);
        }
        started
    }
}

/// # Safety
/// `annex` must be this process's and have no agent.
unsafe fn spawn(
    annex: Annex,
    main: extern "C" fn(usize, usize, usize) -> !,
    link: usize,
    has_capability: bool,
) -> Result<usize, Errno> {
    let (data, args) = (annex.data(), [annex.0, link, has_capability.into()]);
    // SAFETY: the advice changes nothing in this process. The stack is the agent's alone.
    unsafe {
        syscall!(SYS_madvise, data.start, data.len(), libc::MADV_WIPEONFORK)?;
        arch::spawn_thread(AGENT_CLONE, annex.agent_stack_top(), main, args)
    }
}

struct Call {
    name: usize,
    /// The agent's socket, or why it has none.
    outcome: AtomicUsize,
}

/// For a process with no descriptor to spare. The agent empties its own table, and connects to
/// the abstract address with the bytes of `name`.
///
/// # Safety
/// `annex` must be this process's and have no agent.
pub unsafe fn start_caller(
    annex: Annex,
    name: usize,
    has_capability: bool,
) -> Result<usize, Errno> {
    let outcome = AtomicUsize::new(UNDECIDED);
    let call = Call { name, outcome };
    // SAFETY: the same contract. `call` lives until the agent is done with it.
    unsafe { spawn(annex, caller, &raw const call as usize, has_capability) }?;
    while call.outcome.load(SeqCst) == UNDECIDED {
        sleep_ms(1);
    }
    Errno::decode(call.outcome.load(SeqCst))
}

extern "C" fn caller(annex: usize, call: usize, has_capability: usize) -> ! {
    // SAFETY: its thread waits for the outcome, which is the last use of it here.
    let call = unsafe { &*(call as *const Call) };
    let socket = connect(call.name);
    call.outcome.store(Errno::encode(socket), SeqCst);
    socket.map_or_else(|_| end(), |socket| main(annex, socket, has_capability))
}

fn connect(name: usize) -> Result<usize, Errno> {
    let mut address = [0; 11];
    address[..2].copy_from_slice(&(libc::AF_UNIX as u16).to_ne_bytes());
    address[3..].copy_from_slice(&name.to_ne_bytes());
    // SAFETY: the descriptors are this thread's copies. The address comes with its length.
    unsafe {
        syscall!(SYS_close_range, 0, u32::MAX, 0)?;
        let socket = syscall!(SYS_socket, libc::AF_UNIX, SOCKET, 0)?;
        syscall!(SYS_connect, socket, address.as_ptr(), address.len()).map(|_| socket)
    }
}

extern "C" fn main(annex: usize, socket: usize, has_capability: usize) -> ! {
    match introduce(Annex(annex), socket as i32, has_capability != 0) {
        Ok(agent) => agent.serve(),
        Err(error) => {
            let mut hello = Errno::encode(Err(error));
            let _ = transfer(libc::SYS_sendmsg, socket as i32, &mut hello, &mut []);
        }
    }
    end()
}

fn end() -> ! {
    loop {
        // SAFETY: ends this thread, which owns nothing.
        let _ = unsafe { syscall!(SYS_exit, 0) };
    }
}

fn introduce(annex: Annex, socket: i32, has_capability: bool) -> Result<Agent, Errno> {
    // SAFETY: the descriptors and the folder are this thread's copies. The names are C strings.
    let mut hello = unsafe {
        if socket > 0 {
            syscall!(SYS_close_range, 0, socket - 1, 0)?;
        }
        syscall!(SYS_close_range, socket + 1, u32::MAX, 0)?;
        let _ = syscall!(SYS_prctl, libc::PR_SET_NAME, AGENT_NAME.as_ptr());
        // The folder that the program began in must not stay busy.
        let _ = syscall!(SYS_chdir, c"/".as_ptr());
        syscall!(SYS_gettid)?
    };
    let probe = Probe::kept_open();
    let (mut answer, mut files) = (0u8, [-1; 4]);
    transfer(libc::SYS_recvmsg, socket, &mut answer, &mut files)?;
    let [memory, orders, reports, device] = files;
    let has_device = answer & welcome::HAS_DEVICE != 0;
    if orders < 0 || reports < 0 || has_device && device < 0 {
        return Err(Errno(libc::EMFILE));
    }
    let shared = map_shared(memory)?;

    if has_capability {
        let _ = capability::hold(Holding::IN_USE);
    }
    // SAFETY: the answer says whether the descriptor is the device.
    let uffd = unsafe { Uffd::create(has_device.then_some(device), libc::O_NONBLOCK) }?;
    if has_capability {
        capability::hold(Holding::GONE)?;
    }
    transfer(libc::SYS_sendmsg, socket, &mut hello, &mut [uffd.as_raw()])?;

    let method = match answer & welcome::CAN_MOVE {
        0 => Method::Copy,
        _ => Method::Move,
    };
    // SAFETY: the supervisor registers the scratch range before its first order. A fork wipes it.
    let mover = unsafe { Mover::new(uffd, annex.scratch(), method, probe) };
    Ok(Agent {
        shared,
        mover,
        uffd,
        orders,
        reports,
    })
}

fn map_shared(file: i32) -> Result<&'static Shared, Errno> {
    let (bytes, rights) = (size_of::<Shared>(), libc::PROT_READ | libc::PROT_WRITE);
    // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing. It has the size
    // of its type, for which any bytes are valid, and is never unmapped.
    unsafe {
        let start = syscall!(SYS_mmap, 0, bytes, rights, AGENT_MAPPING, file, 0)?;
        syscall!(SYS_madvise, start, bytes, libc::MADV_DONTFORK)?;
        Ok(&*(start as *const Shared))
    }
}

/// Sends or receives one message with descriptors. `T` must be plain numbers.
pub fn transfer<T>(
    direction: i64,
    socket: i32,
    value: &mut T,
    files: &mut [i32],
) -> Result<(), Errno> {
    #[repr(C)]
    struct Control {
        header: libc::cmsghdr,
        files: [i32; 4],
    }
    let cmsg_len = size_of::<libc::cmsghdr>() + size_of_val(files);
    let header = libc::cmsghdr {
        cmsg_len,
        cmsg_level: libc::SOL_SOCKET,
        cmsg_type: libc::SCM_RIGHTS,
    };
    let mut control = Control {
        header,
        files: [-1; 4],
    };
    control.files[..files.len()].copy_from_slice(files);
    let mut data = libc::iovec {
        iov_base: ptr::from_mut(value).cast(),
        iov_len: size_of::<T>(),
    };
    let mut message = libc::msghdr {
        msg_name: ptr::null_mut(),
        msg_namelen: 0,
        msg_iov: &raw mut data,
        msg_iovlen: 1,
        msg_control: (&raw mut control).cast(),
        msg_controllen: if files.is_empty() { 0 } else { cmsg_len },
        msg_flags: 0,
    };
    let args = [
        socket as usize,
        &raw mut message as usize,
        libc::MSG_NOSIGNAL as usize,
    ];
    // SAFETY: each pointer in the message comes with the size of what it points to.
    if unsafe { pagewarden_sys::raw_syscall(direction, args) }? != size_of::<T>() {
        return Err(Errno(libc::ECONNRESET));
    }
    files.copy_from_slice(&control.files[..files.len()]);
    Ok(())
}
