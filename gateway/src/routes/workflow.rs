//! Storing, reading and deleting workflow definitions.

use hyper::StatusCode;
use pinion_actors::{Action, Reply, state};
use pinion_schemas::{
    Error,
    key::Scope,
    workflow::{WorkflowList, WorkflowSummary},
};
use serde_json::{Map, Value};

use crate::{
    call::Call,
    response::{Response, ok},
    route_spec::Access::{Read, Write},
    routing::Route,
    validation::{in_turn, validate_workflow},
};

/// Left untyped in the OpenAPI document, since OpenWOP publishes the schema of a workflow.
type Definition = Map<String, Value>;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /workflows/{workflowId}", "getWorkflow", Read(Scope::ReadWorkflows), get)
            .about("A workflow's definition")
            .gives::<Definition>(200),
        Route::new("GET /host/pinion/workflows", "listWorkflows", Read(Scope::ReadWorkflows), list)
            .about("The tenant's workflows")
            .gives::<WorkflowList>(200),
        Route::new("PUT /host/pinion/workflows/{workflowId}", "putWorkflow", Write(Scope::Publish), put)
            .about("Store a workflow; replacing one answers 200, and its open runs keep the old definition")
            .takes::<Definition>()
            .gives::<WorkflowSummary>(201),
        Route::new("DELETE /host/pinion/workflows/{workflowId}", "deleteWorkflow", Write(Scope::Publish), delete)
            .about("Stop new runs of a workflow")
            .gives_nothing(),
    ]
}

async fn get(call: Call) -> Result<Response, Error> {
    Ok(ok(&call.read(|view| state::workflow::read_definition(view, &call.name(0)?)).await?))
}

async fn list(call: Call) -> Result<Response, Error> {
    Ok(ok(&WorkflowList { workflows: call.scan(state::workflow::workflows).await? }))
}

async fn put(mut call: Call) -> Result<Response, Error> {
    let (id, mut definition) = (call.new_name(0, "workflowId")?, Value::Object(call.json()?));
    // The state machine validates it too. Doing so here keeps an invalid workflow out of the Raft log.
    let format = in_turn(call.holder, || validate_workflow(&id, &mut definition)).await?;
    call.app.node.require_format(format).await?;
    match call.change(Action::PutWorkflow { id, definition }).await? {
        Reply::Workflow { summary, created } => {
            Ok(call.answer(if created { StatusCode::CREATED } else { StatusCode::OK }, &summary))
        }
        other => Err(other.unexpected()),
    }
}

async fn delete(mut call: Call) -> Result<Response, Error> {
    call.change(Action::DeleteWorkflow(call.name(0)?)).await?;
    Ok(call.answer(StatusCode::NO_CONTENT, &()))
}
