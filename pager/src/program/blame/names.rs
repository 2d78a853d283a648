//! Looks up the function and the line of each instruction, once the run is over.

use std::collections::HashMap;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use blazesym::symbolize::source::{Elf, Source};
use blazesym::symbolize::{CodeInfo, Input, Sym, Symbolizer};
use pagewarden_trace::pwt::{Entry, Frame, Stack};

use super::modules::{Code, Module, Modules};

/// Declares the stacks, each of which comes with its id, and their frames.
pub fn entries(stacks: &[(u32, &[Code])], modules: &Modules) -> Vec<Entry> {
    let (symbolizer, mut ids) = (
        Symbolizer::builder().enable_demangling(false).build(),
        HashMap::new(),
    );
    let (mut entries, mut count) = (Vec::new(), 0);
    for &(id, stack) in stacks {
        let mut declare = |code| {
            let first = count;
            for frame in frames(code, modules, &symbolizer) {
                entries.push(Entry::Frame(Frame { id: count, ..frame }));
                count += 1;
            }
            first..count
        };
        let each = stack
            .iter()
            .map(|&it| ids.entry(it).or_insert_with(|| declare(it)).clone());
        let frames = each.flatten().collect();
        entries.push(Entry::Stack(Stack { id, frames }));
    }
    entries
}

/// The functions that an instruction is in, the innermost inlined one first.
fn frames(code: Code, modules: &Modules, symbolizer: &Symbolizer) -> Vec<Frame> {
    let Some(module) = code.module().map(|index| &modules.all[index]) else {
        return vec![Frame {
            function: Some("[generated code]".into()),
            ..Frame::default()
        }];
    };
    let bare = Frame {
        file: Some(module.path.clone()),
        offset: module.offset_of(code.address()),
        ..Frame::default()
    };
    let Some(symbol) = symbol(module, code.address(), symbolizer) else {
        return vec![bare];
    };
    let frame = |name: &str, place: Option<&CodeInfo<'_>>| Frame {
        function: Some(demangled(name)),
        source: place.map(|it| it.to_path().display().to_string()),
        line: place.and_then(|it| it.line),
        ..bare.clone()
    };
    let inlined = symbol.inlined.iter().rev();
    let inlined = inlined.map(|it| frame(&it.name, it.code_info.as_ref()));
    (inlined.chain([frame(&symbol.name, symbol.code_info.as_deref())])).collect()
}

/// A name without the prefix of C++ is left alone, though `t` would be a C++ type.
fn demangled(name: &str) -> String {
    let options = cpp_demangle::DemangleOptions::new()
        .no_params()
        .no_return_type();
    let rust = rustc_demangle::try_demangle(name).ok();
    let cpp = || {
        cpp_demangle::Symbol::new(name)
            .ok()?
            .demangle_with_options(&options)
            .ok()
    };
    (rust
        .filter(|_| name.starts_with('_'))
        .map(|it| format!("{it:#}")))
    .or_else(|| name.starts_with("_Z").then(cpp)?)
    .unwrap_or_else(|| name.to_owned())
}

fn symbol<'a>(module: &Module, address: u64, symbolizer: &'a Symbolizer) -> Option<Sym<'a>> {
    let file = module.file.as_ref()?;
    let identity = |it: std::fs::Metadata| (it.dev(), it.ino());
    // Separate debugging information is found beside the file's own path.
    let path = match std::fs::metadata(&module.path).ok().map(identity) {
        Some(found) if Some(found) == file.metadata().ok().map(identity) => module.path.clone(),
        _ => format!("/proc/self/fd/{}", file.as_raw_fd()),
    };
    let look_up = |debug_syms| {
        let source = Source::Elf(Elf {
            debug_syms,
            ..Elf::new(&path)
        });
        symbolizer.symbolize_single(&source, Input::VirtOffset(address))
    };
    let symbol = look_up(true).or_else(|_| look_up(false)).ok()?.into_sym()?;
    // A symbol with no size may be far before the code, in a file that has lost most of its names.
    let is_within = symbol.size.is_some_and(|size| symbol.offset < size);
    (is_within || symbol.code_info.is_some()).then_some(symbol)
}

#[test]
fn only_mangled_names_are_demangled() {
    let names = [
        "t",
        "_ZN1a3sumEPl",
        "_ZN1a3sum17h0123456789abcdefE",
        "main.sum",
        "_Z",
    ];
    assert_eq!(
        names.map(demangled),
        ["t", "a::sum", "a::sum", "main.sum", "_Z"]
    );
}
