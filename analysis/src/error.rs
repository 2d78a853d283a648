use pagewarden_policy::PolicyError;

/// Why a trace could not be replayed or solved.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AnalysisError {
    /// The policy could not be built, or broke its contract.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// The cache has no room.
    #[error("k must be at least 1 page")]
    NoRoom,
    /// Positions in a trace are kept in 32 bits.
    #[error("the trace has {0} requests and the limit is 4,294,967,294; split it")]
    TooLong(usize),
    /// Costs are kept in 63 bits.
    #[error("{requests} requests at a cost of {heavy_cost} would pass 2^63; use a smaller cost")]
    TooCostly {
        /// The length of the trace.
        requests: usize,
        /// The weight of a heavy page.
        heavy_cost: u64,
    },
}
