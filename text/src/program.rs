//! The program in a command line.

/// The file name of the first word, which may be quoted as for a shell or end with a colon, as in
/// the title `postgres: checkpointer`.
pub fn program_of(command: &str) -> &str {
    split(command).0
}

/// The command line without its program's folder, so that the program survives a cut at the end.
pub fn from_program_on(command: &str) -> String {
    let (program, rest) = split(command);
    format!("{program}{rest}")
}

fn split(command: &str) -> (&str, &str) {
    let quoted = command
        .strip_prefix('\'')
        .and_then(|it| it.split_once('\''));
    let (path, rest) = quoted.unwrap_or_else(|| {
        let word = command.split(' ').next().unwrap_or_default();
        command.split_at(word.trim_end_matches(':').len())
    });
    (path.rsplit('/').next().unwrap_or(path), rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_program_is_found_in_paths_quotes_and_titles() {
        for (command, program, shown) in [
            ("/usr/lib/gcc/12/cc1 -o /tmp/a.s", "cc1", "cc1 -o /tmp/a.s"),
            ("'/opt/my app/run it' x", "run it", "run it x"),
            ("postgres: walwriter", "postgres", "postgres: walwriter"),
            ("", "", ""),
        ] {
            assert_eq!(
                (program_of(command), &*from_program_on(command)),
                (program, shown)
            );
        }
    }
}
