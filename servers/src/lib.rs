//! The k-server problem: online algorithms and the optimum, for pagewarden.
