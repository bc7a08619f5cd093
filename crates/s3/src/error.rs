//! Amazon's error codes, each with its status and a default message.

use std::borrow::Cow;

use http::StatusCode;

use crate::xml_writer::Writer;

pub type Result<T> = std::result::Result<T, Error>;

macro_rules! codes {
    ($($name:ident $status:ident $message:literal)*) => {
        /// What a client's code matches on.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Code {
            $(#[doc = $message] $name,)*
        }

        impl Code {
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                }
            }

            pub fn status(self) -> StatusCode {
                match self {
                    $(Self::$name => StatusCode::$status,)*
                }
            }

            fn message(self) -> &'static str {
                match self {
                    $(Self::$name => $message,)*
                }
            }
        }
    };
}

codes! {
    AccessDenied FORBIDDEN "Access Denied"
    AccessForbidden FORBIDDEN "The bucket's CORS rules do not allow this request."
    AuthorizationHeaderMalformed BAD_REQUEST "The Authorization header is malformed."
    AuthorizationQueryParametersError BAD_REQUEST "The presigned URL is malformed."
    BadDigest BAD_REQUEST "The body does not match its checksum. Send it again."
    BadRequest BAD_REQUEST "The request is incomplete."
    BucketAlreadyExists CONFLICT "The bucket name is taken. Choose another."
    BucketAlreadyOwnedByYou CONFLICT "The bucket exists, and you own it."
    BucketNotEmpty CONFLICT "The bucket is not empty. Delete its objects first."
    ConditionalRequestConflict CONFLICT "Another write to this key is under way. Try again."
    EntityTooLarge BAD_REQUEST "The upload is larger than the maximum allowed size."
    EntityTooSmall BAD_REQUEST "The upload is smaller than the minimum allowed size."
    IncompleteBody BAD_REQUEST "The body does not have the length that the request declares."
    InsufficientStorage INSUFFICIENT_STORAGE "There is no room for the upload."
    InternalError INTERNAL_SERVER_ERROR "The server met an internal error. Try again."
    InvalidAccessKeyId FORBIDDEN "No credential has this access key id."
    InvalidArgument BAD_REQUEST "An argument is not valid."
    InvalidBucketName BAD_REQUEST "The specified bucket is not valid."
    InvalidBucketState CONFLICT "The bucket's state does not allow this request."
    InvalidDigest BAD_REQUEST "Content-MD5 must be 16 bytes in base64."
    InvalidPart BAD_REQUEST "A listed part was not uploaded, or it has another ETag."
    InvalidPartNumber RANGE_NOT_SATISFIABLE "The object has no part with this number."
    InvalidPartOrder BAD_REQUEST "List the parts in ascending order of their numbers."
    InvalidPolicyDocument BAD_REQUEST "The form's policy is not valid."
    InvalidRange RANGE_NOT_SATISFIABLE "The requested range is not satisfiable"
    InvalidRequest BAD_REQUEST "The request is not valid."
    InvalidStorageClass BAD_REQUEST "Thumbring has one storage class. Ask for STANDARD."
    InvalidTag BAD_REQUEST "A tag is not valid."
    InvalidToken BAD_REQUEST "Thumbring has no temporary credentials. Send no session token."
    InvalidURI BAD_REQUEST "Couldn't parse the specified URI."
    KeyTooLongError BAD_REQUEST "A key may have at most 1,024 bytes."
    MalformedACLError BAD_REQUEST "The XML is not an access control policy."
    MalformedPOSTRequest BAD_REQUEST "The body is not well-formed multipart/form-data."
    MalformedPolicy BAD_REQUEST "The bucket policy is not valid."
    MalformedTrailerError BAD_REQUEST "The trailers are not those that x-amz-trailer announces."
    MalformedXML BAD_REQUEST "The XML is not well-formed, or does not follow the schema."
    MaxMessageLengthExceeded BAD_REQUEST "The request's document is too large."
    MaxPostPreDataLengthExceededError BAD_REQUEST "A form may have 128 fields and 20 KiB before its file."
    MetadataTooLarge BAD_REQUEST "An object's user metadata may have at most 2 KiB."
    MethodNotAllowed METHOD_NOT_ALLOWED "The specified method is not allowed against this resource."
    MissingContentLength LENGTH_REQUIRED "Send a Content-Length header."
    MissingSecurityHeader BAD_REQUEST "Send an x-amz-acl header, or an access control policy."
    NoSuchBucket NOT_FOUND "The specified bucket does not exist"
    NoSuchBucketPolicy NOT_FOUND "The bucket policy does not exist"
    NoSuchCORSConfiguration NOT_FOUND "The CORS configuration does not exist"
    NoSuchKey NOT_FOUND "The specified key does not exist."
    NoSuchLifecycleConfiguration NOT_FOUND "The lifecycle configuration does not exist"
    NoSuchPublicAccessBlockConfiguration NOT_FOUND "The public access block configuration was not found"
    NoSuchTagSet NOT_FOUND "The TagSet does not exist"
    NoSuchUpload NOT_FOUND "The upload does not exist. It may have been aborted or completed."
    NoSuchWebsiteConfiguration NOT_FOUND "The specified bucket does not have a website configuration"
    NotImplemented NOT_IMPLEMENTED "Thumbring does not implement this request."
    ObjectLockConfigurationNotFoundError NOT_FOUND "Object Lock configuration does not exist for this bucket"
    OperationAborted CONFLICT "A conflicting operation is under way. Try again."
    OwnershipControlsNotFoundError NOT_FOUND "The bucket ownership controls were not found"
    PreconditionFailed PRECONDITION_FAILED "At least one of the pre-conditions you specified did not hold"
    ReplicationConfigurationNotFoundError NOT_FOUND "The replication configuration was not found"
    RequestHeaderSectionTooLarge BAD_REQUEST "The request's headers are too large."
    RequestTimeTooSkewed FORBIDDEN "The request's time is over 15 minutes from the server's. Check the clocks."
    RequestTimeout BAD_REQUEST "The body did not arrive in time."
    ServerSideEncryptionConfigurationNotFoundError NOT_FOUND "The server side encryption configuration was not found"
    ServiceUnavailable SERVICE_UNAVAILABLE "The service is unavailable. Try again."
    SignatureDoesNotMatch FORBIDDEN "The signature does not match. Check the secret key, and that no proxy alters the request."
    SlowDown SERVICE_UNAVAILABLE "Please reduce your request rate."
    TooManyBuckets BAD_REQUEST "No more buckets can be created. Delete one first."
    XAmzContentSHA256Mismatch BAD_REQUEST "The body does not match x-amz-content-sha256. Send it again."
}

/// A refusal, as a client will see it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}: {message}", code.as_str())]
pub struct Error {
    code: Code,
    message: Cow<'static, str>,
    details: Vec<(&'static str, String)>,
}

impl Error {
    pub fn new(code: Code, message: impl Into<Cow<'static, str>>) -> Self {
        Self {
            code,
            message: message.into(),
            details: Vec::new(),
        }
    }

    /// Adds an element to the reply, such as `BucketName`.
    pub fn with(mut self, element: &'static str, value: impl Into<String>) -> Self {
        self.details.push((element, value.into()));
        self
    }

    pub fn code(&self) -> Code {
        self.code
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    pub fn status(&self) -> StatusCode {
        self.code.status()
    }

    /// The reply's body. Any XML parser can read it, whatever text the request held.
    pub fn to_xml(&self, resource: &str, request_id: &str) -> String {
        let mut xml = Writer::without_namespace("Error");
        xml.text("Code", self.code.as_str());
        xml.prose("Message", &self.message);
        for (element, value) in &self.details {
            xml.prose(element, value);
        }
        xml.prose("Resource", resource);
        xml.prose("RequestId", request_id);
        xml.finish()
    }
}

impl From<Code> for Error {
    fn from(code: Code) -> Self {
        Self::new(code, code.message())
    }
}

impl Code {
    /// A failed result with this code.
    pub(crate) fn because<T>(self, message: impl Into<Cow<'static, str>>) -> Result<T> {
        Err(Error::new(self, message))
    }
}
