//! Builds the image of the code that runs inside programs, for embedding in the binary.
//!
//! A nested build gives it its own profile, always optimised and without unwinding. It needs no
//! network: its dependencies are this script's too. The image is the linker's output as a loader
//! would lay it out, with a list of the words that depend on its address.

fn main() -> std::io::Result<()> {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "programs")]
    image::build()?;
    Ok(())
}

#[cfg(feature = "programs")]
mod image {
    use std::path::{Path, PathBuf};
    use std::process::Command;
    use std::{env, fs, io};

    use elf::ElfBytes;
    use elf::abi::{PT_LOAD, R_X86_64_RELATIVE, SHT_RELA};
    use elf::endian::NativeEndian;
    use pagewarden_sys::wire::Annex;

    /// No start-up code, no library, and no symbol left for a loader to find.
    const LINKER_FLAGS: [&str; 2] = [
        "-nostartfiles",
        "-Wl,-e,pagewarden_entry,-z,defs,-z,norelro",
    ];

    fn variable(name: &str) -> String {
        env::var(name).unwrap_or_else(|_| panic!("Cargo sets {name}"))
    }

    fn manifest() -> String {
        let source = pagewarden_agent::SOURCE;
        let (sys, page) = (pagewarden_sys::SOURCE, pagewarden_page::SOURCE);
        format!(
            r#"
            [package]
            name = "image"
            edition = "2024"
            [lib]
            path = "lib.rs"
            crate-type = ["cdylib"]
            [dependencies]
            pagewarden-agent = {{ path = {source:?} }}
            [patch.crates-io]
            pagewarden-page = {{ path = {page:?} }}
            pagewarden-sys = {{ path = {sys:?} }}
            [profile.release]
            panic = "abort"
            opt-level = "s"
            lto = true
            codegen-units = 1
            strip = true
            [workspace]
            "#
        )
    }

    /// Lock files that the outer build may have followed, the likeliest first. Cargo does not say
    /// which it did: that of the workspace with the target folder, or that beside this source.
    fn lock_files(folder: &Path) -> Vec<PathBuf> {
        let source = PathBuf::from(variable("CARGO_MANIFEST_DIR"));
        let files = folder.ancestors().skip(1).chain(source.ancestors());
        let has_us = |file: &PathBuf| {
            fs::read_to_string(file).is_ok_and(|text| text.contains("\"pagewarden-agent\""))
        };
        files
            .map(|it| it.join("Cargo.lock"))
            .filter(has_us)
            .collect()
    }

    fn cargo(folder: &Path, action: &str) -> Command {
        let mut cargo = Command::new(variable("CARGO"));
        cargo
            .current_dir(folder)
            .args([action, "--offline", "--target", &variable("TARGET")]);
        // Flags meant for the outer build, such as a sanitizer or a profile, would break the image.
        for (name, _) in env::vars_os() {
            if name.to_string_lossy().starts_with("CARGO_PROFILE_") {
                cargo.env_remove(name);
            }
        }
        let flags = LINKER_FLAGS.map(|flag| format!("-Clink-arg={flag}"));
        cargo.env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
        cargo.env_remove("RUSTC_WORKSPACE_WRAPPER");
        cargo.env("CARGO_TARGET_DIR", folder.join("target"));
        cargo.env("CARGO_BUILD_BUILD_DIR", folder.join("target"));
        cargo
    }

    /// Cargo keeps the versions in a copied lock file, and drops the packages that it does not need.
    fn lock(folder: &Path) -> io::Result<()> {
        let own = folder.join("Cargo.lock");
        for file in lock_files(folder) {
            fs::write(&own, fs::read(&file)?)?;
            if cargo(folder, "fetch").output()?.status.success() {
                println!("cargo::rerun-if-changed={}", file.display());
                return Ok(());
            }
        }
        println!(
            "cargo::warning=this build follows no Cargo.lock that could be found, so the code \
             inside programs uses the newest dependencies that have been downloaded"
        );
        fs::write(own, "version = 4\n")
    }

    /// Gives the image, and Rust source that describes it.
    fn lay_out(linked: &[u8]) -> Result<(Vec<u8>, String), elf::ParseError> {
        let file = ElfBytes::<NativeEndian>::minimal_parse(linked)?;
        let (mut image, mut relocations) = (Vec::new(), Vec::new());
        let segments = file.segments().into_iter().flatten();
        for segment in segments.filter(|segment| segment.p_type == PT_LOAD) {
            image.resize(segment.p_vaddr as usize, 0);
            image.extend(file.segment_data(&segment)?);
        }
        assert!(image.len() <= Annex::CODE_BYTES, "the image is too large");
        let sections = file.section_headers().into_iter().flatten();
        for section in sections.filter(|section| section.sh_type == SHT_RELA) {
            for word in file.section_data_as_relas(&section)? {
                assert_eq!(word.r_type, R_X86_64_RELATIVE, "the image needs a loader");
                relocations.push((word.r_offset, word.r_addend));
            }
        }
        let source = format!(
            "pub const ENTRY: usize = {};\nconst RELOCATIONS: &[(usize, usize)] = &{relocations:?};\n",
            file.ehdr.e_entry
        );
        Ok((image, source))
    }

    pub fn build() -> io::Result<()> {
        let out = PathBuf::from(variable("OUT_DIR"));
        let folder = out.join("agent");
        fs::create_dir_all(&folder)?;
        fs::write(folder.join("Cargo.toml"), manifest())?;
        fs::write(
            folder.join("lib.rs"),
            "#![no_std]\npagewarden_agent::image!();\n",
        )?;
        lock(&folder)?;
        let built = cargo(&folder, "build").arg("--release").status()?;
        assert!(built.success(), "the agent's image did not build");
        let linked = format!("target/{}/release/libimage.so", variable("TARGET"));
        let (image, source) = lay_out(&fs::read(folder.join(linked))?).map_err(io::Error::other)?;
        fs::write(out.join("image.bin"), image)?;
        fs::write(out.join("image.rs"), source)
    }
}
