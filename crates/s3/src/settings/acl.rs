//! The two access control lists that Thumbring enforces.

use http::HeaderMap;

use crate::error::{Code, Error, Result};
use crate::limits::DOCUMENT_BYTES;
use crate::request::{Request, header_text};
use crate::xml_reader::{self, Element};
use crate::xml_writer::Writer;

const ALL_USERS: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const OTHER_CANNED: [&str; 6] = [
    "public-read-write",
    "authenticated-read",
    "aws-exec-read",
    "bucket-owner-read",
    "bucket-owner-full-control",
    "log-delivery-write",
];

/// A server must enforce each of these, so the list is exhaustive.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Acl {
    #[default]
    Private,
    PublicRead,
}

fn not_implemented<T>() -> Result<T> {
    Code::NotImplemented.because(
        "Thumbring implements only the ACLs private and public-read. \
         Give other rights to a credential in its config.",
    )
}

impl Acl {
    /// The canned ACL in `x-amz-acl`.
    pub fn of(request: &Request) -> Result<Option<Self>> {
        Self::in_headers(request.headers())
    }

    pub(crate) fn in_headers(headers: &HeaderMap) -> Result<Option<Self>> {
        if headers.get_all("x-amz-acl").iter().count() > 1 {
            return Code::InvalidArgument.because("x-amz-acl has two values.");
        }
        match header_text(headers, "x-amz-acl") {
            None | Some("") => Ok(None),
            Some("private") => Ok(Some(Self::Private)),
            Some("public-read") => Ok(Some(Self::PublicRead)),
            Some(other) if OTHER_CANNED.contains(&other) => not_implemented(),
            Some(_) => Code::InvalidArgument.because("x-amz-acl must be private or public-read."),
        }
    }

    /// What PutObjectAcl or PutBucketAcl asks for, in its header or as grants in its body.
    pub fn of_put(request: &Request, document: &[u8], owner: &str) -> Result<Self> {
        match (Self::of(request)?, document.trim_ascii().is_empty()) {
            (Some(acl), true) => Ok(acl),
            (None, true) => Err(Code::MissingSecurityHeader.into()),
            (Some(_), false) => Code::InvalidRequest.because("Send x-amz-acl or grants, not both."),
            (None, false) => Self::from_xml(document, owner).map_err(|error| match error.code() {
                Code::MalformedXML => {
                    Error::new(Code::MalformedACLError, error.message().to_owned())
                }
                _ => error,
            }),
        }
    }

    fn from_xml(document: &[u8], owner: &str) -> Result<Self> {
        let root = xml_reader::parse(document, &["AccessControlPolicy"], DOCUMENT_BYTES)?;
        root.allow(&["Owner", "AccessControlList"])?;
        let named = root.optional("Owner")?.map(|it| it.optional_text("ID"));
        let named = named.transpose()?.flatten();
        if named.is_some_and(|id| !id.is_empty() && id != owner) {
            return Code::AccessDenied.because("An ACL cannot change the owner.");
        }
        let grants = root.required("AccessControlList")?;
        grants.allow(&["Grant"])?;
        let mut acl = Self::Private;
        for grant in grants.all("Grant") {
            match parse_grant(grant)? {
                (Some(id), None, "FULL_CONTROL") if id == owner => {}
                (None, Some(ALL_USERS), "READ") => acl = Self::PublicRead,
                _ => return not_implemented(),
            }
        }
        Ok(acl)
    }

    pub fn to_xml(self, owner: &str) -> String {
        let mut xml = Writer::new("AccessControlPolicy");
        xml.account("Owner", owner);
        xml.element("AccessControlList", |xml| {
            if self == Self::PublicRead {
                write_grant(xml, "Group", &[("URI", ALL_USERS)], "READ");
            }
            let grantee = [("ID", owner), ("DisplayName", owner)];
            write_grant(xml, "CanonicalUser", &grantee, "FULL_CONTROL");
        });
        xml.finish()
    }
}

/// The grantee's id, the grantee's group, and the permission.
fn parse_grant(grant: &Element) -> Result<(Option<&str>, Option<&str>, &str)> {
    grant.allow(&["Grantee", "Permission"])?;
    let grantee = grant.required("Grantee")?;
    let get = |name| Ok::<_, Error>(grantee.optional_text(name)?.map(str::trim));
    let permission = grant.required("Permission")?.text()?.trim();
    Ok((get("ID")?, get("URI")?, permission))
}

fn write_grant(xml: &mut Writer, kind: &'static str, grantee: &[(&str, &str)], permission: &str) {
    xml.element("Grant", |xml| {
        xml.markup("<Grantee xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" xsi:type=\"");
        xml.markup(kind);
        xml.markup("\">");
        for (name, value) in grantee {
            xml.text(name, value);
        }
        xml.markup("</Grantee>");
        xml.text("Permission", permission);
    });
}
