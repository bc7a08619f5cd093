//! A bucket's CORS rules, and the headers that they give a reply.

use http::HeaderValue;
use http::header::{self, HeaderName};

use super::rule_id;
use crate::error::{Code, Result};
use crate::limits::{CORS_RULES, DOCUMENT_BYTES, PREFLIGHT_HEADERS};
use crate::request::Request;
use crate::text;
use crate::xml_reader::{self, Element, check_size, malformed};
use crate::xml_writer::Writer;

const METHODS: [&str; 5] = ["GET", "PUT", "POST", "DELETE", "HEAD"];
const VARY: &str = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";

type Headers = Vec<(HeaderName, HeaderValue)>;

/// The first rule that matches a request decides.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cors {
    rules: Vec<Rule>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Rule {
    id: String,
    origins: Vec<String>,
    methods: Vec<String>,
    headers: Vec<String>,
    exposed: Vec<String>,
    max_age: Option<i64>,
}

/// Matches a pattern that may hold one `*`, in either case.
fn matches(pattern: &str, text: &str) -> bool {
    let Some((start, end)) = pattern.split_once('*') else {
        return pattern.eq_ignore_ascii_case(text);
    };
    text::strip_prefix_in_any_case(text, start).is_some_and(|rest| {
        let from = rest.len().checked_sub(end.len());
        from.is_some_and(|from| rest.as_bytes()[from..].eq_ignore_ascii_case(end.as_bytes()))
    })
}

impl Rule {
    fn parse(element: &Element) -> Result<Self> {
        element.allow(&[
            "ID",
            "AllowedOrigin",
            "AllowedMethod",
            "AllowedHeader",
            "ExposeHeader",
            "MaxAgeSeconds",
        ])?;
        let list = |name: &'static str, wildcards: usize| -> Result<Vec<String>> {
            let item = |element: &Element| {
                let text = element.text()?.trim();
                if text.matches('*').count() > wildcards || text.contains(char::is_control) {
                    return Code::InvalidRequest.because(format!(
                        "<{name}> may hold {wildcards} wildcard, and no control characters."
                    ));
                }
                Ok(text.to_owned())
            };
            element.all(name).map(item).collect()
        };
        let max_age = element.optional("MaxAgeSeconds")?;
        let rule = Self {
            id: rule_id(element)?,
            origins: list("AllowedOrigin", 1)?,
            methods: list("AllowedMethod", 0)?,
            headers: list("AllowedHeader", 1)?,
            exposed: list("ExposeHeader", 0)?,
            max_age: max_age.map(Element::integer).transpose()?,
        };
        if rule.origins.is_empty() || rule.methods.is_empty() {
            return Err(malformed(
                "a rule needs <AllowedOrigin> and <AllowedMethod>",
            ));
        } else if rule.methods.iter().any(|it| !METHODS.contains(&&**it)) {
            let message = format!("<AllowedMethod> must be one of {}.", METHODS.join(", "));
            return Code::InvalidRequest.because(message);
        }
        Ok(rule)
    }

    fn write(&self, xml: &mut Writer) {
        if !self.id.is_empty() {
            xml.text("ID", &self.id);
        }
        for (name, items) in [
            ("AllowedOrigin", &self.origins),
            ("AllowedMethod", &self.methods),
            ("AllowedHeader", &self.headers),
            ("ExposeHeader", &self.exposed),
        ] {
            items.iter().for_each(|item| xml.text(name, item));
        }
        if let Some(seconds) = self.max_age {
            xml.value("MaxAgeSeconds", seconds);
        }
    }

    /// The reply's headers, if this rule allows the request.
    fn apply(&self, origin: &str, method: &str, asked_headers: &[&str]) -> Option<Headers> {
        let pattern = self.origins.iter().find(|it| matches(it, origin))?;
        let is_allowed = |name: &&str| self.headers.iter().any(|it| matches(it, name));
        if !self.methods.iter().any(|it| it == method) || !asked_headers.iter().all(is_allowed) {
            return None;
        }
        let (origin, credentials) = if pattern == "*" {
            ("*", "")
        } else {
            (origin, "true")
        };
        let max_age = self.max_age.map(|it| it.to_string()).unwrap_or_default();
        let headers = [
            (header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.to_owned()),
            (
                header::ACCESS_CONTROL_ALLOW_CREDENTIALS,
                credentials.to_owned(),
            ),
            (
                header::ACCESS_CONTROL_ALLOW_METHODS,
                self.methods.join(", "),
            ),
            (
                header::ACCESS_CONTROL_ALLOW_HEADERS,
                asked_headers.join(", "),
            ),
            (
                header::ACCESS_CONTROL_EXPOSE_HEADERS,
                self.exposed.join(", "),
            ),
            (header::ACCESS_CONTROL_MAX_AGE, max_age),
            (header::VARY, VARY.to_owned()),
        ];
        (headers.into_iter().filter(|(_, value)| !value.is_empty()))
            .map(|(name, value)| Some((name, value.try_into().ok()?)))
            .collect()
    }
}

impl Cors {
    /// It can read whatever [`Cors::to_xml`] gives.
    pub fn from_xml(document: &[u8]) -> Result<Self> {
        let root = xml_reader::parse(document, &["CORSConfiguration"], DOCUMENT_BYTES)?;
        root.allow(&["CORSRule"])?;
        let rules: Vec<_> = root
            .all("CORSRule")
            .map(Rule::parse)
            .collect::<Result<_>>()?;
        if !(1..=CORS_RULES).contains(&rules.len()) {
            return Err(malformed(format!("it must have 1 to {CORS_RULES} rules")));
        }
        let cors = Self { rules };
        check_size(cors.to_xml().as_bytes(), DOCUMENT_BYTES)?;
        Ok(cors)
    }

    pub fn to_xml(&self) -> String {
        let mut xml = Writer::new("CORSConfiguration");
        for rule in &self.rules {
            xml.element("CORSRule", |xml| rule.write(xml));
        }
        xml.finish()
    }

    fn apply(&self, origin: &str, method: &str, asked_headers: &[&str]) -> Option<Headers> {
        (self.rules.iter()).find_map(|rule| rule.apply(origin, method, asked_headers))
    }

    /// The headers of a successful reply to `OPTIONS`, given the bucket's rules if it has any.
    pub fn preflight(cors: Option<&Self>, request: &Request) -> Result<Headers> {
        let method = request.header("access-control-request-method");
        let (Some(origin), Some(method)) = (request.header("origin"), method) else {
            let message = "A preflight request needs Origin and Access-Control-Request-Method.";
            return Code::BadRequest.because(message);
        };
        let Some(cors) = cors else {
            return Code::AccessForbidden.because("The bucket has no CORS rules. Set some first.");
        };
        let lists = request
            .headers()
            .get_all(header::ACCESS_CONTROL_REQUEST_HEADERS);
        let lists = lists.iter().map(|it| it.to_str().unwrap_or("?"));
        let asked: Vec<_> = lists
            .flat_map(text::items)
            .take(PREFLIGHT_HEADERS + 1)
            .collect();
        if asked.len() > PREFLIGHT_HEADERS {
            let message = format!("A preflight may ask for {PREFLIGHT_HEADERS} headers at most.");
            return Code::BadRequest.because(message);
        }
        Ok(cors
            .apply(origin, method, &asked)
            .ok_or(Code::AccessForbidden)?)
    }

    /// The headers to add to any other reply, even to an error.
    pub fn headers(&self, request: &Request) -> Headers {
        let method = request.header("access-control-request-method");
        let method = method.unwrap_or(request.method().as_str());
        let allowed = (request.header("origin")).and_then(|origin| self.apply(origin, method, &[]));
        // With no `Vary`, a cache would give this reply to an origin that is allowed.
        allowed.unwrap_or_else(|| vec![(header::VARY, HeaderValue::from_static(VARY))])
    }
}
