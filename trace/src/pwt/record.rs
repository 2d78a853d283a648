//! One request, as its difference from the request before it in the block.

use crate::Fault;

const WRITE: u8 = 1;
const HIT: u8 = 2;
const HEAVY: u8 = 4;
const NEW_THREAD: u8 = 8;
/// In the tag's high four bits: the step did not fit there, and follows.
const FAR: u64 = 15;

fn zigzag(from: u64, to: u64) -> u64 {
    let step = to.wrapping_sub(from) as i64;
    ((step << 1) ^ (step >> 63)) as u64
}

fn unzigzag(from: u64, step: u64) -> u64 {
    from.wrapping_add((step >> 1) ^ (step & 1).wrapping_neg())
}

#[inline]
pub(super) fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[inline]
pub(super) fn take_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return (shift < 63 || byte <= 1).then_some(value);
        }
    }
    None
}

/// Only a capture is `timed`.
#[inline]
pub(super) fn put(out: &mut Vec<u8>, before: &Fault, fault: &Fault, timed: bool) {
    let step = zigzag(before.page, fault.page);
    let new_thread = fault.thread != before.thread;
    let flag = |set: bool, bit: u8| if set { bit } else { 0 };
    out.push(
        (step.min(FAR) as u8) << 4
            | flag(fault.write, WRITE)
            | flag(fault.hit, HIT)
            | flag(fault.heavy, HEAVY)
            | flag(new_thread, NEW_THREAD),
    );
    if step >= FAR {
        put_varint(out, step);
    }
    if new_thread {
        put_varint(out, fault.thread.into());
    }
    if timed {
        put_varint(out, zigzag(before.time_ns, fault.time_ns));
    }
}

#[inline]
pub(super) fn take(bytes: &mut &[u8], before: &Fault, timed: bool) -> Option<Fault> {
    let tag = *bytes.split_off_first()?;
    let step = match u64::from(tag >> 4) {
        FAR => take_varint(bytes)?,
        near => near,
    };
    let thread = match tag & NEW_THREAD {
        0 => before.thread,
        _ => take_varint(bytes)?.try_into().ok()?,
    };
    let elapsed = if timed { take_varint(bytes)? } else { 0 };
    Some(Fault {
        page: unzigzag(before.page, step),
        time_ns: unzigzag(before.time_ns, elapsed),
        thread,
        write: tag & WRITE != 0,
        hit: tag & HIT != 0,
        heavy: tag & HEAVY != 0,
    })
}
