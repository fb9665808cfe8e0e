//! What every request on a connection carries.

use tonic::metadata::AsciiMetadataValue;
use tonic::{Request, Status, service::Interceptor};
use wane_proto::slots::mark_direct;

use crate::{Error, ErrorKind, Result};

#[derive(Clone)]
pub(crate) struct Metadata {
    authorization: Option<AsciiMetadataValue>,
    /// The server is not to forward the call.
    direct: bool,
}

impl Metadata {
    pub(crate) fn new(token: Option<&str>, direct: bool) -> Result<Self> {
        Ok(Self {
            authorization: token.map(bearer).transpose()?,
            direct,
        })
    }

    pub(super) fn is_direct(&self) -> bool {
        self.direct
    }
}

fn bearer(token: &str) -> Result<AsciiMetadataValue> {
    let header = format!("Bearer {}", token.trim());
    let mut header = AsciiMetadataValue::try_from(header).map_err(|_| {
        let message = "the token holds a control character";
        Error::new(ErrorKind::InvalidArgument, message)
    })?;
    header.set_sensitive(true);
    Ok(header)
}

impl Interceptor for Metadata {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = self.authorization.clone() {
            request.metadata_mut().insert("authorization", header);
        }
        if self.direct {
            mark_direct(&mut request);
        }
        Ok(request)
    }
}
