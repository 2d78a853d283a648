//! Builds the library that is preloaded into programs, for embedding in the binary.
//!
//! `cargo install` installs only binaries, and stable Cargo cannot depend on a shared library.
//! A nested build gives the library its own profile, always optimised and without unwinding, at
//! a known path. It needs no network: its dependencies are this script's too.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("Cargo sets {name}"))
}

fn main() -> std::io::Result<()> {
    let folder = PathBuf::from(variable("OUT_DIR")).join("preload");
    let (source, sys) = (pagewarden_preload::SOURCE, pagewarden_sys::SOURCE);
    let manifest = format!(
        r#"
        [package]
        name = "preloaded"
        edition = "2024"
        [lib]
        path = "lib.rs"
        crate-type = ["cdylib"]
        [dependencies]
        pagewarden-preload = {{ path = {source:?} }}
        [patch.crates-io]
        pagewarden-sys = {{ path = {sys:?} }}
        [profile.release]
        panic = "abort"
        lto = true
        codegen-units = 1
        strip = "debuginfo"
        [workspace]
        "#
    );
    fs::create_dir_all(&folder)?;
    fs::write(folder.join("Cargo.toml"), manifest)?;
    fs::write(
        folder.join("lib.rs"),
        "#![no_std]\npagewarden_preload::export!();\n",
    )?;

    let target = variable("TARGET");
    let mut cargo = Command::new(variable("CARGO"));
    cargo
        .current_dir(&folder)
        .args(["build", "--release", "--offline", "--target", &target]);
    // Flags meant for the outer build, such as a sanitizer or a profile, would break the library.
    for (name, _) in env::vars_os() {
        if name
            .to_str()
            .is_some_and(|name| name.starts_with("CARGO_PROFILE_"))
        {
            cargo.env_remove(name);
        }
    }
    // Unwind tables let a cancelled thread unwind through the library.
    cargo.env("CARGO_ENCODED_RUSTFLAGS", "-Cforce-unwind-tables=yes");
    cargo.env_remove("RUSTC_WORKSPACE_WRAPPER");
    cargo.env("CARGO_TARGET_DIR", folder.join("target"));
    cargo.env("CARGO_BUILD_BUILD_DIR", folder.join("target"));
    assert!(
        cargo.status()?.success(),
        "the preloaded library did not build"
    );

    let library = folder
        .join("target")
        .join(target)
        .join("release/libpreloaded.so");
    println!(
        "cargo::rustc-env=PAGEWARDEN_PRELOADED={}",
        library.display()
    );
    println!("cargo::rerun-if-changed=build.rs");
    Ok(())
}
