/// Why a policy could not be built or could not go on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    /// The policy's name or options are wrong. The text holds the remedy.
    #[error("{0}")]
    Usage(String),
    /// The policy failed or broke its contract.
    #[error("policy `{policy}`: {cause}")]
    Failed {
        /// The policy's name as it was given.
        policy: String,
        /// What went wrong.
        cause: String,
    },
    /// The prefetcher failed.
    #[error("prefetcher `{prefetcher}`: {cause}")]
    Prefetcher {
        /// The prefetcher's name.
        prefetcher: String,
        /// What went wrong.
        cause: String,
    },
}
