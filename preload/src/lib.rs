//! The library that pagewarden preloads into a paged program.
