//! Checks the passwords that clients give.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::warn;

use super::settings::PasswordCheck;
use super::status::ProxyStatus;
use crate::protocol::Login;
use crate::protocol::login::LoginVerdict;
use crate::time::{Throttle, Time};

pub struct Logins {
    check: Option<PasswordCheck>,
    warnings: Throttle,
    status: Arc<ProxyStatus>,
}

impl Logins {
    pub fn new(check: Option<PasswordCheck>, status: Arc<ProxyStatus>) -> Self {
        Self {
            check,
            warnings: Throttle::default(),
            status,
        }
    }

    pub fn are_needed(&self) -> bool {
        self.check.is_some()
    }

    pub fn judge(&mut self, login: Login, now: Time) -> LoginVerdict {
        let Some(admits) = &self.check else {
            return LoginVerdict::NotNeeded;
        };
        let reason = match login {
            // Asking for the mechanisms is no attempt to log in, so it is not counted.
            Login::Mechanisms(_) => return LoginVerdict::Refused,
            Login::Sasl(_, None) => "it did not use SASL PLAIN",
            Login::Text { user, password } | Login::Sasl(_, Some((user, password)))
                if admits(user, password) =>
            {
                return LoginVerdict::Accepted;
            }
            // The user is not logged either, since a password may have been typed in its place.
            _ => "it gave a wrong user or password",
        };
        self.status.logins_refused.fetch_add(1, Relaxed);
        if self.warnings.allows(reason, now) {
            warn!(reason, "refused a client");
        }
        LoginVerdict::Refused
    }
}
