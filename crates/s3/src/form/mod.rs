//! PostObject: a browser's upload, which has its signature and its headers in a form's fields.

mod policy;

use std::time::SystemTime;

use http::{HeaderMap, HeaderValue, StatusCode};
use percent_encoding::{CONTROLS, utf8_percent_encode};

use self::policy::Policy;
use crate::body::BodyReader;
use crate::error::{Code, Error, Result};
use crate::limits::{FORM_BYTES, FORM_FIELDS, KEY_BYTES};
use crate::object_headers::ObjectHeaders;
use crate::request::{header_name, header_value};
use crate::settings::Tags;
use crate::signature::{v2, v4};
use crate::text::COMPONENT;
use crate::unsupported;
use crate::xml_writer::Writer;

/// The fields that come before the file. The caller parses `multipart/form-data`.
#[derive(Default)]
pub struct Form {
    /// Names are in lower case.
    fields: Vec<(String, String)>,
    bytes: usize,
}

/// An upload that the form's policy allows.
#[non_exhaustive]
pub struct FormUpload {
    pub key: String,
    pub headers: ObjectHeaders,
    /// For the file. It enforces the policy's `content-length-range` and the form's checksums.
    pub body: BodyReader,
    pub success: FormSuccess,
}

/// The reply that a form asks for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FormSuccess {
    redirect: Option<String>,
    status: StatusCode,
}

enum Signer<'a> {
    Two { access_key: &'a str },
    Four(v4::Credential<'a>),
}

impl Form {
    pub fn push(&mut self, name: &str, value: &[u8]) -> Result<()> {
        self.bytes += name.len() + value.len();
        if self.bytes > FORM_BYTES || self.fields.len() == FORM_FIELDS {
            return Err(Code::MaxPostPreDataLengthExceededError.into());
        }
        let name = name.to_ascii_lowercase();
        match str::from_utf8(value) {
            Ok(value) if self.field(&name).is_none() && !value.contains('\0') => {
                self.fields.push((name, value.to_owned()));
                Ok(())
            }
            _ => Code::InvalidArgument.because(format!("Send the field {name} once, as UTF-8.")),
        }
    }

    fn field(&self, name: &str) -> Option<&str> {
        let found = self.fields.iter().find(|(it, _)| it == name);
        found.map(|(_, value)| &**value)
    }

    fn required(&self, name: &str) -> Result<&str> {
        self.field(name).filter(|it| !it.is_empty()).ok_or_else(|| {
            let message = format!("The form needs a field named {name}, before its file.");
            Error::new(Code::InvalidArgument, message)
        })
    }

    /// Who claims to have signed the policy, and the signature.
    fn signer(&self) -> Result<Option<(Signer<'_>, &str)>> {
        let has = |names: &[&str]| names.iter().any(|it| self.field(it).is_some());
        if has(&["x-amz-signature", "x-amz-credential", "x-amz-algorithm"]) {
            if self.required("x-amz-algorithm")? != v4::ALGORITHM {
                return Code::InvalidArgument.because("x-amz-algorithm must be AWS4-HMAC-SHA256.");
            }
            let credential = self.required("x-amz-credential")?;
            let signer = Signer::Four(v4::Credential::parse(credential, Code::InvalidArgument)?);
            Ok(Some((signer, self.required("x-amz-signature")?)))
        } else if has(&["signature", "awsaccesskeyid", "policy"]) {
            let access_key = self.required("awsaccesskeyid")?;
            Ok(Some((
                Signer::Two { access_key },
                self.required("signature")?,
            )))
        } else {
            Ok(None)
        }
    }

    /// `None` for an anonymous form.
    pub fn access_key(&self) -> Result<Option<&str>> {
        Ok(self.signer()?.map(|(signer, _)| match signer {
            Signer::Two { access_key } => access_key,
            Signer::Four(credential) => credential.access_key,
        }))
    }

    /// The policy, once its signature is verified.
    fn policy(&self, secret: Option<&str>) -> Result<Option<Policy>> {
        let Some((signer, signature)) = self.signer()? else {
            return Ok(None);
        };
        let (secret, policy) = (
            secret.ok_or(Code::InvalidAccessKeyId)?,
            self.required("policy")?,
        );
        let is_signed = match signer {
            Signer::Two { .. } => v2::signs(signature.trim(), secret, policy.as_bytes()),
            Signer::Four(credential) => credential.signs(signature, secret, policy.as_bytes()),
        };
        match is_signed {
            true => Policy::parse(policy).map(Some),
            false => Err(Code::SignatureDoesNotMatch.into()),
        }
    }

    /// Checks the signature and the policy. `secret` is that of [`Form::access_key`], if it is known.
    ///
    /// The caller must still check that the signer, or else anyone, may write the key.
    pub fn accept(
        mut self,
        bucket: &str,
        file_name: &str,
        secret: Option<&str>,
        now: SystemTime,
    ) -> Result<FormUpload> {
        self.required("key")?;
        let policy = self.policy(secret)?;
        self.fill_in(bucket, file_name)?;
        if let Some(policy) = &policy {
            policy.check(&self.fields, now)?;
        }
        let key = self.required("key")?.to_owned();
        if key.len() > KEY_BYTES {
            return Err(Code::KeyTooLongError.into());
        }
        let fields = self.as_headers()?;
        unsupported::check_headers(&fields)?;
        let mut headers = ObjectHeaders::from_headers(&fields)?;
        if let Some(tags) = self.field("tagging").filter(|it| !it.is_empty()) {
            headers.tags = Tags::from_xml(tags.as_bytes())?;
        }
        Ok(FormUpload {
            key,
            headers,
            body: BodyReader::for_form(&fields, policy.map_or(0..=u64::MAX, |it| it.lengths))?,
            success: self.success(),
        })
    }

    /// Expands `${filename}` and adds the bucket, so that the policy judges what will be stored.
    fn fill_in(&mut self, bucket: &str, file_name: &str) -> Result<()> {
        // Old browsers send the file's whole path.
        let file_name = file_name.rsplit(['/', '\\']).next().unwrap_or_default();
        if file_name.len() > KEY_BYTES || file_name.contains('\0') {
            return Code::InvalidArgument.because("The file's name cannot be part of a key.");
        }
        for (_, value) in &mut self.fields {
            *value = value.replace("${filename}", file_name);
        }
        match self.field("bucket") {
            None => self.fields.push(("bucket".into(), bucket.into())),
            Some(named) if named == bucket => {}
            Some(_) => return Code::AccessDenied.because("The form is for another bucket."),
        }
        Ok(())
    }

    /// The fields that stand for a PUT's headers.
    fn as_headers(&self) -> Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        for (field, value) in &self.fields {
            let name = match &**field {
                "acl" => "x-amz-acl",
                "cache-control" | "expires" => field,
                _ if field.starts_with("content-") || field.starts_with("x-amz-") => field,
                _ => continue,
            };
            headers.append(header_name(name)?, header_value(name, value.as_bytes())?);
        }
        Ok(headers)
    }

    /// As at Amazon, a redirect or a status that makes no sense is ignored.
    fn success(&self) -> FormSuccess {
        let is_url = |url: &&str| {
            let is_web = url.starts_with("http://") || url.starts_with("https://");
            is_web && !url.contains(char::is_control)
        };
        let redirect = self
            .field("success_action_redirect")
            .or(self.field("redirect"));
        let in_ascii = |url| utf8_percent_encode(url, CONTROLS).to_string();
        FormSuccess {
            redirect: redirect.filter(is_url).map(in_ascii),
            status: match self.field("success_action_status") {
                Some("200") => StatusCode::OK,
                Some("201") => StatusCode::CREATED,
                _ => StatusCode::NO_CONTENT,
            },
        }
    }
}

impl FormSuccess {
    /// The status, the `Location` of a redirect, and the body. `location` is the object's URL.
    pub fn reply(
        &self,
        location: &str,
        bucket: &str,
        key: &str,
        etag: &str,
    ) -> (StatusCode, Option<HeaderValue>, String) {
        if let Some(redirect) = &self.redirect {
            let (url, fragment) = redirect.split_at(redirect.find('#').unwrap_or(redirect.len()));
            let joint = if url.contains('?') { '&' } else { '?' };
            let [bucket, key, etag] =
                [bucket, key, etag].map(|it| utf8_percent_encode(it, COMPONENT));
            let url = format!("{url}{joint}bucket={bucket}&key={key}&etag={etag}{fragment}");
            return (StatusCode::SEE_OTHER, url.try_into().ok(), String::new());
        } else if self.status != StatusCode::CREATED {
            return (self.status, None, String::new());
        }
        let mut xml = Writer::without_namespace("PostResponse");
        xml.prose("Location", location);
        xml.text("Bucket", bucket);
        xml.prose("Key", key);
        xml.text("ETag", etag);
        (self.status, None, xml.finish())
    }
}
