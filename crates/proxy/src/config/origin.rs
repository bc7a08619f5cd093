//! The `origin` setting.

use thumbring_protocol::config::Setting;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OriginUrl {
    pub tls: bool,
    /// As it goes in a `Host` header.
    pub authority: String,
    /// Without the brackets of an IPv6 address.
    pub host: String,
    pub port: u16,
    /// Goes before each key. Begins and ends with a slash.
    pub base: String,
}

impl Setting for OriginUrl {
    fn parse(text: &str) -> Result<Self, String> {
        let parse = || {
            let url: http::Uri = text.parse().ok()?;
            let tls = match url.scheme_str()? {
                "http" => false,
                "https" => true,
                _ => return None,
            };
            let authority = url
                .authority()
                .filter(|each| !each.as_str().contains('@'))?;
            let port = match authority.as_str().strip_prefix(authority.host())? {
                "" if tls => 443,
                "" => 80,
                _ => authority.port_u16()?,
            };
            url.query().is_none().then(|| Self {
                tls,
                authority: authority.to_string(),
                host: authority.host().trim_matches(['[', ']']).to_owned(),
                port,
                base: format!("{}/", url.path().trim_end_matches('/')),
            })
        };
        // A URL may hold a password, so the error does not repeat it.
        parse()
            .ok_or("write http://host[:port][/folder] or https://…, with no user or query".into())
    }
}
