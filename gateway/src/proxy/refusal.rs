//! Pinion's own errors, in the shape that the caller's SDK shows well.

use hyper::StatusCode;
use pinion_schemas::{Error, Tenant};
use serde_json::{Value, json};

use crate::{
    app::App,
    protocols::ErrorShape,
    response::{self, Response},
    spelling::Major,
};

/// JSON-RPC's code for an error of the server's own.
const SERVER_ERROR: i32 = -32_000;

/// What is known of a request so far, so that an error at any step can be answered.
#[derive(Default)]
pub(super) struct Refusing {
    pub shape: ErrorShape,
    pub rpc_id: Value,
    pub tenant: Option<Tenant>,
}

impl Refusing {
    pub fn response(&self, app: &App, error: Error) -> Response {
        if error.is_transient() {
            app.metrics.count_refusal(&error, self.tenant.as_ref());
        }
        response::error_as(error, Major::V1, |status: StatusCode, error| {
            let (code, message) = (error.code, format!("Pinion: {}", error.message));
            let body = match self.shape {
                ErrorShape::Pinion => json!(error),
                ErrorShape::Nested => {
                    json!({"type": "error", "error": {"type": code, "code": code, "message": message, "param": null}})
                }
                ErrorShape::JsonRpc => {
                    let error = json!({"code": SERVER_ERROR, "message": message, "data": {"error": code}});
                    json!({"jsonrpc": "2.0", "id": self.rpc_id, "error": error})
                }
            };
            response::json(status, &body)
        })
    }
}
