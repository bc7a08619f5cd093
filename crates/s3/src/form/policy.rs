//! A form's policy: what its signer allows a browser to upload, and until when.

use std::ops::RangeInclusive;
use std::time::SystemTime;

use base64::Engine;
use serde_json::Value;

use crate::error::{Code, Error, Result};
use crate::text::{self, BASE64};

pub struct Policy {
    expires: SystemTime,
    conditions: Vec<Condition>,
    pub lengths: RangeInclusive<u64>,
}

struct Condition {
    /// In lower case.
    field: String,
    value: String,
    is_prefix: bool,
}

fn invalid(why: &str) -> Error {
    Error::new(
        Code::InvalidPolicyDocument,
        format!("Invalid Policy: {why}."),
    )
}

fn denied<T>(why: impl std::fmt::Display) -> Result<T> {
    Code::AccessDenied.because(format!("Invalid according to Policy: {why}."))
}

/// Whether a field may be sent although no condition names it. A checksum can only narrow an upload.
fn needs_no_condition(field: &str) -> bool {
    matches!(
        field,
        "policy" | "signature" | "x-amz-signature" | "awsaccesskeyid"
    ) || field.starts_with("x-ignore-")
        || field.starts_with("x-amz-checksum-")
}

impl Condition {
    fn holds(&self, value: &str) -> bool {
        let begins = |value: &str| value.starts_with(&self.value);
        match self.is_prefix {
            false => value == self.value,
            // A browser takes the last type in a list, so each one must pass.
            true if self.field == "content-type" => value.split(',').all(|it| begins(it.trim())),
            true => begins(value),
        }
    }
}

impl Policy {
    pub fn parse(base64: &str) -> Result<Self> {
        let base64: String = base64.split_ascii_whitespace().collect();
        let json = BASE64
            .decode(base64)
            .map_err(|_| invalid("it is not base64"))?;
        let root: Value = serde_json::from_slice(&json).map_err(|_| invalid("it is not JSON"))?;
        let expires = root["expiration"].as_str().filter(|it| it.is_ascii());
        let expires = expires.and_then(|it| humantime::parse_rfc3339(it).ok());
        let no_expiry = || invalid("it needs an expiration such as 2030-01-31T12:00:00Z");
        let mut policy = Self {
            expires: expires.ok_or_else(no_expiry)?,
            conditions: Vec::new(),
            lengths: 0..=u64::MAX,
        };
        let conditions = root["conditions"].as_array();
        for condition in conditions.ok_or_else(|| invalid("it needs a list of conditions"))? {
            let unknown = || {
                invalid(&format!(
                    "{:.200} is not a condition",
                    condition.to_string()
                ))
            };
            policy.add(condition).ok_or_else(unknown)?;
        }
        Ok(policy)
    }

    fn add(&mut self, condition: &Value) -> Option<()> {
        let (field, value, is_prefix) = match condition {
            Value::Object(pair) if pair.len() == 1 => {
                let (field, value) = pair.iter().next()?;
                (&**field, value, false)
            }
            Value::Array(list) => {
                let [operator, first, second] = &list[..] else {
                    return None;
                };
                match &*operator.as_str()?.to_ascii_lowercase() {
                    "content-length-range" => return self.add_lengths(first, second),
                    "eq" => (first.as_str()?.strip_prefix('$')?, second, false),
                    "starts-with" => (first.as_str()?.strip_prefix('$')?, second, true),
                    _ => return None,
                }
            }
            _ => return None,
        };
        self.conditions.push(Condition {
            field: field.to_ascii_lowercase(),
            value: match value {
                Value::Number(number) => number.to_string(),
                _ => value.as_str()?.to_owned(),
            },
            is_prefix,
        });
        Some(())
    }

    fn add_lengths(&mut self, least: &Value, most: &Value) -> Option<()> {
        let bytes = |it: &Value| it.as_u64().or_else(|| text::number(it.as_str()?));
        let (least, most) = (bytes(least)?, bytes(most)?);
        self.lengths = least.max(*self.lengths.start())..=most.min(*self.lengths.end());
        Some(())
    }

    /// Every condition must hold, and every field must have a condition.
    pub fn check(&self, fields: &[(String, String)], now: SystemTime) -> Result<()> {
        if now >= self.expires {
            return denied("Policy expired");
        }
        for condition in &self.conditions {
            let field = fields.iter().find(|(name, _)| *name == condition.field);
            if !condition.holds(field.map_or("", |(_, value)| value)) {
                let verb = if condition.is_prefix {
                    "start with"
                } else {
                    "be"
                };
                let Condition { field, value, .. } = condition;
                return denied(format_args!("{field} must {verb} \"{value}\""));
            }
        }
        let is_covered = |name: &str| self.conditions.iter().any(|it| it.field == name);
        match fields
            .iter()
            .find(|(name, _)| !needs_no_condition(name) && !is_covered(name))
        {
            Some((name, _)) => denied(format_args!("no condition allows the field {name}")),
            None => Ok(()),
        }
    }
}
