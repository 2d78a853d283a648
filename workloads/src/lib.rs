//! Built-in workloads, trace generators and adversaries, for pagewarden.
