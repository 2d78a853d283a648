//! Says what a seccomp filter would do with a call, without making it.

use libc::*;
use pagewarden_sys::PASS;
use pagewarden_sys::arch::AUDIT_ARCH;

/// A call, with its first arguments.
pub type Probe = (i64, [i64; 4]);

/// Runs a filter on one call. `None` if the kernel would not accept the filter.
fn verdict(steps: &[[u8; 8]], (number, args): Probe) -> Option<u32> {
    let mut data = vec![number as u32, AUDIT_ARCH, 0, 0];
    let args = args.into_iter().chain([0, PASS as i64]);
    data.extend(args.flat_map(|arg| [arg as u32, (arg >> 32) as u32]));
    let (mut a, mut x, mut memory, mut at) = (0u32, 0u32, [0; BPF_MEMWORDS as usize], 0);
    loop {
        let [low, high, if_true, if_false, k @ ..] = *steps.get(at)?;
        let (code, k) = (
            u32::from(u16::from_ne_bytes([low, high])),
            u32::from_ne_bytes(k),
        );
        let operand = if code & BPF_X != 0 { x } else { k };
        let loaded = || match code & 0xe0 {
            BPF_ABS => data.get(k as usize / 4).copied(),
            BPF_MEM => memory.get(k as usize).copied(),
            BPF_LEN => Some(size_of::<seccomp_data>() as u32),
            _ => Some(k),
        };
        let branch = |holds: bool| usize::from(if holds { if_true } else { if_false });
        at += 1;
        match (code & 7, code & 0xf0) {
            (BPF_LD, _) => a = loaded()?,
            (BPF_LDX, _) => x = loaded()?,
            (BPF_ST, _) => *memory.get_mut(k as usize)? = a,
            (BPF_STX, _) => *memory.get_mut(k as usize)? = x,
            (BPF_JMP, BPF_JA) => at += k as usize,
            (BPF_JMP, BPF_JEQ) => at += branch(a == operand),
            (BPF_JMP, BPF_JGT) => at += branch(a > operand),
            (BPF_JMP, BPF_JGE) => at += branch(a >= operand),
            (BPF_JMP, _) => at += branch(a & operand != 0),
            (BPF_ALU, operation) => a = calculate(operation, a, operand)?,
            (BPF_RET, 0) => return Some(k),
            (BPF_RET, _) => return Some(a),
            (_, 0) => x = a,
            _ => a = x,
        }
    }
}

fn calculate(operation: u32, a: u32, b: u32) -> Option<u32> {
    Some(match operation {
        BPF_ADD => a.wrapping_add(b),
        BPF_SUB => a.wrapping_sub(b),
        BPF_MUL => a.wrapping_mul(b),
        BPF_DIV => a.checked_div(b)?,
        BPF_OR => a | b,
        BPF_AND => a & b,
        BPF_XOR => a ^ b,
        BPF_LSH => a.wrapping_shl(b),
        BPF_RSH => a.wrapping_shr(b),
        BPF_NEG => a.wrapping_neg(),
        _ => return None,
    })
}

/// Whether a filter lets all of these calls through.
pub fn allows(steps: &[[u8; 8]], probes: &[Probe]) -> bool {
    let action = |probe: &Probe| verdict(steps, *probe).map(|it| it & SECCOMP_RET_ACTION_FULL);
    (probes.iter().map(action)).all(|it| matches!(it, Some(SECCOMP_RET_ALLOW | SECCOMP_RET_LOG)))
}
