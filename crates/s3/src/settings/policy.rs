//! The bucket policies that Thumbring can enforce: those that let anyone read or list.

use serde_json::{Map, Value};

use crate::error::{Code, Error, Result};
use crate::limits::POLICY_BYTES;
use crate::xml_reader::check_size;

/// All that a policy allows.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Policy {
    /// Anyone may read the objects whose keys begin with one of these. An empty one covers all.
    pub public_prefixes: Vec<String>,
    /// Anyone may list the bucket.
    pub public_listing: bool,
}

fn malformed(why: &str) -> Error {
    Error::new(Code::MalformedPolicy, format!("The policy {why}."))
}

fn cannot_enforce<T>(what: &str) -> Result<T> {
    Code::NotImplemented.because(format!(
        "Thumbring cannot enforce {what:.100}. A policy may only allow the principal * to \
         s3:GetObject under a prefix, or to s3:ListBucket."
    ))
}

/// The grammar lets one value stand for a list of one.
fn list(value: &Value) -> &[Value] {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), |it| it)
}

fn strings<'a>(statement: &'a Map<String, Value>, name: &str) -> Result<Vec<&'a str>> {
    let values = statement.get(name).map(list).filter(|it| !it.is_empty());
    let strings = values.and_then(|it| it.iter().map(Value::as_str).collect());
    strings.ok_or_else(|| malformed(&format!("needs text for {name} in each statement")))
}

fn is_everyone(principal: &Value) -> bool {
    match principal.as_object() {
        Some(kinds) => kinds.len() == 1 && kinds.get("AWS").is_some_and(|it| list(it) == ["*"]),
        None => principal == "*",
    }
}

impl Policy {
    pub fn from_json(document: &[u8], bucket: &str) -> Result<Self> {
        check_size(document, POLICY_BYTES)?;
        let Ok(Value::Object(root)) = serde_json::from_slice(document) else {
            return Err(malformed("must be a JSON object"));
        };
        if root
            .keys()
            .any(|it| !matches!(&**it, "Version" | "Id" | "Statement"))
        {
            return Err(malformed("may hold only Version, Id and Statement"));
        } else if root
            .get("Version")
            .is_some_and(|it| it != "2012-10-17" && it != "2008-10-17")
        {
            return Err(malformed("must have the Version 2012-10-17"));
        }
        let statements = root.get("Statement").map(list).filter(|it| !it.is_empty());
        let mut policy = Self::default();
        for statement in statements.ok_or_else(|| malformed("needs a Statement"))? {
            let not_an_object = || malformed("has a statement that is not an object");
            policy.add(statement.as_object().ok_or_else(not_an_object)?, bucket)?;
        }
        policy.public_prefixes.sort_unstable();
        policy.public_prefixes.dedup();
        Ok(policy)
    }

    fn add(&mut self, statement: &Map<String, Value>, bucket: &str) -> Result<()> {
        for name in statement.keys() {
            match &**name {
                "Sid" | "Effect" | "Principal" | "Action" | "Resource" => {}
                "Condition" | "NotPrincipal" | "NotAction" | "NotResource" => {
                    return cannot_enforce(name);
                }
                _ => return Err(malformed(&format!("has the unknown field {name:.64}"))),
            }
        }
        match statement.get("Effect").and_then(Value::as_str) {
            Some("Allow") => {}
            Some("Deny") => return cannot_enforce("Deny"),
            _ => return Err(malformed("needs an Effect of Allow or Deny")),
        }
        let principal = statement.get("Principal");
        if !is_everyone(principal.ok_or_else(|| malformed("needs a Principal"))?) {
            return cannot_enforce("a named principal");
        }

        let (mut names_bucket, mut prefixes) = (false, Vec::new());
        for resource in strings(statement, "Resource")? {
            let rest = resource.strip_prefix("arn:aws:s3:::");
            let rest = rest.and_then(|it| it.strip_prefix(bucket));
            match rest.map(|rest| (rest, rest.strip_prefix('/'))) {
                Some(("", _)) => names_bucket = true,
                Some((_, Some(keys))) => match keys.strip_suffix('*') {
                    Some(prefix) if !prefix.contains(['*', '?']) && !prefix.contains("${") => {
                        prefixes.push(prefix.to_owned());
                    }
                    _ => return cannot_enforce(&format!("the pattern {keys}")),
                },
                _ => return Err(malformed("has a Resource outside this bucket")),
            }
        }
        let mut reads = false;
        for action in strings(statement, "Action")? {
            let applies = match &*action.to_ascii_lowercase() {
                "s3:getobject" => {
                    reads = true;
                    !prefixes.is_empty()
                }
                "s3:listbucket" => {
                    self.public_listing |= names_bucket;
                    names_bucket
                }
                // The usual policies have these too. There are no versions, and only one location.
                "s3:getobjectversion" => !prefixes.is_empty(),
                "s3:getbucketlocation" => names_bucket,
                _ => return cannot_enforce(action),
            };
            if !applies {
                return Err(malformed(&format!(
                    "has no Resource to which {action} applies"
                )));
            }
        }
        if reads {
            self.public_prefixes.append(&mut prefixes);
        }
        Ok(())
    }
}
