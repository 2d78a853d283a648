//! The `.pwt` format: what is written is read back, and damage is never missed.

mod entries;
mod files;
mod layout;
mod loading;
mod requests;
mod sample;
