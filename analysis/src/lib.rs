//! Replay, offline optima and trace statistics, for pagewarden.
