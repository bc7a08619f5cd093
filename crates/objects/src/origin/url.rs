//! Where the origin is.

use thumbring_config::Setting;

/// The `origin` setting of `proxy.yaml`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OriginUrl {
    /// Whether the scheme is `https`.
    pub tls: bool,
    /// As it goes in a `Host` header: `origin.host`, or else from the URL.
    pub authority: String,
    /// What to connect to, without the brackets of an IPv6 address.
    pub host: String,
    /// The URL's port, or else the scheme's.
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

impl OriginUrl {
    /// The name in `Host`, which TLS also asks for and checks the certificate against.
    pub fn server_name(&self) -> &str {
        let name = match self.authority.rsplit_once(':') {
            Some((name, port)) if !port.ends_with(']') => name,
            _ => &self.authority,
        };
        name.trim_matches(['[', ']'])
    }
}
