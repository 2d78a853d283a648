//! Reads `valkey://[USER:PASSWORD@]HOST[:PORT][/DB][?option=value&...]`.

use std::fmt;
use std::time::Duration;

use percent_encoding::percent_decode_str;

/// Holds the password when the URL has none. Unlike an argument, other users cannot see it.
pub(super) const PASSWORD_VARIABLE: &str = "PAGEWARDEN_VALKEY_PASSWORD";

const FORM: &str = "write valkey://[USER:PASSWORD@]HOST[:PORT][/DB]";
const DEFAULT_PORT: u16 = 6379;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
/// Long enough for a run that is suspended overnight, during which nothing renews its keys.
const DEFAULT_EXPIRY: Duration = Duration::from_secs(86_400);
const YEAR_SECONDS: f64 = 365.0 * 86_400.0;

/// It has no `Debug`, and its `Display` leaves out the credentials.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Address {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) database: u16,
    pub(super) user: Option<String>,
    password: Option<String>,
    /// How long a request is retried.
    pub(super) timeout: Duration,
    /// How long keys outlive their last renewal.
    pub(super) expiry: Duration,
}

fn credential(text: &str) -> Result<Option<String>, String> {
    let decoded = percent_decode_str(text).decode_utf8();
    let decoded = decoded.map_err(|_| "write a `%` in a user name or password as `%25`")?;
    Ok((!decoded.is_empty()).then(|| decoded.into_owned()))
}

fn seconds(name: &str, text: &str, least: f64) -> Result<Duration, String> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (least..=YEAR_SECONDS).contains(seconds));
    let seconds = seconds.ok_or(format!(
        "`{name}` is a number of seconds, from {least} to a year"
    ))?;
    Ok(Duration::from_secs_f64(seconds))
}

/// Splits `HOST`, `HOST:PORT` or the same with an IPv6 address in brackets.
fn host_and_port(text: &str) -> Option<(&str, u16)> {
    let (host, port) = match text.strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']')?,
        None => text.split_at(text.find(':').unwrap_or(text.len())),
    };
    let port = match port {
        "" => DEFAULT_PORT,
        _ => port
            .strip_prefix(':')?
            .parse()
            .ok()
            .filter(|&port| port != 0)?,
    };
    let in_host = |letter: char| letter.is_ascii_alphanumeric() || ".-_:%".contains(letter);
    (!host.is_empty() && host.chars().all(in_host)).then_some((host, port))
}

impl Address {
    /// `text` is what follows the scheme. No error repeats any of it.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let text = text.strip_prefix("://").ok_or(FORM)?;
        if ["?pass", "&pass"]
            .iter()
            .any(|parameter| text.contains(parameter) && text.contains('='))
        {
            return Err(format!(
                "a password is not an option\n  {FORM}, or set {PASSWORD_VARIABLE}"
            ));
        }
        // The last `@`, so that a password may hold any character but `%` as it is.
        let (credentials, text) = text.rsplit_once('@').unwrap_or(("", text));
        // A lone word is the password, as for valkey-cli.
        let (user, password) = credentials.split_once(':').unwrap_or(("", credentials));
        let (text, options) = text.split_once('?').unwrap_or((text, ""));
        let (server, database) = text.split_once('/').unwrap_or((text, ""));
        let (host, port) = host_and_port(server).ok_or(FORM)?;
        let mut address = Self {
            host: host.to_owned(),
            port,
            database: if database.is_empty() {
                0
            } else {
                database.parse().map_err(|_| FORM)?
            },
            user: credential(user)?,
            password: credential(password)?,
            timeout: DEFAULT_TIMEOUT,
            expiry: DEFAULT_EXPIRY,
        };
        for option in options.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("timeout", value)) => address.timeout = seconds("timeout", value, 0.1)?,
                Some(("expire", value)) => address.expiry = seconds("expire", value, 1.0)?,
                _ => return Err("its options are timeout=SECONDS and expire=SECONDS".into()),
            }
        }
        Ok(address)
    }

    /// A copy with the password from the environment, if the URL had none.
    pub(super) fn with_environment(&self) -> Self {
        let from_environment = || {
            std::env::var(PASSWORD_VARIABLE)
                .ok()
                .filter(|it| !it.is_empty())
        };
        Self {
            password: self.password.clone().or_else(from_environment),
            ..self.clone()
        }
    }

    pub(super) fn password(&self) -> Option<&str> {
        self.password.as_deref()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            host,
            port,
            database,
            ..
        } = self;
        if host.contains(':') {
            write!(f, "valkey://[{host}]:{port}")?;
        } else {
            write!(f, "valkey://{host}:{port}")?;
        }
        if *database != 0 {
            write!(f, "/{database}")?;
        }
        Ok(())
    }
}
