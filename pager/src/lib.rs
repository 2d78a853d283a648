//! The userfaultfd pager of pagewarden.
