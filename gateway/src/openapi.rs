//! Generates the OpenAPI 3.1 document of each OpenWOP version, from the routes' descriptions and the wire types.

use pinion_schemas::{Error, encoding::Encoding};
use schemars::{Schema, SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use crate::{
    route_spec::{Access, Family, RouteSpec},
    spelling::Major,
};

pub(crate) fn document(routes: &[&RouteSpec], major: Major) -> Value {
    let mut generator = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into())
        .into_generator();
    let mut paths = json!({});
    for route in routes {
        let prefix = if route.family == Family::OpenWop { major.prefix() } else { "" };
        paths[format!("{prefix}{}", route.path)][route.method.as_str().to_lowercase()] =
            operation(route, &mut generator);
    }
    let mut schemas = Value::Object(generator.take_definitions(true));
    respell(&mut schemas, major);
    json!({
        "openapi": "3.1.0",
        "info": {"title": format!("Pinion, with OpenWOP {}", major.version()), "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {"schemas": schemas, "securitySchemes": {"key": {"type": "http", "scheme": "bearer"}}},
    })
}

fn operation(route: &RouteSpec, generator: &mut SchemaGenerator) -> Value {
    let in_path = route.path.split('{').skip(1).filter_map(|rest| rest.split_once('}'));
    let mut parameters: Vec<_> = in_path
        .map(|(name, _)| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}))
        .collect();
    let query = route.query.map(|schema_of| schema_of(generator).to_value()).unwrap_or_default();
    let in_query = query["properties"].as_object().into_iter().flatten();
    parameters.extend(in_query.map(|(name, schema)| json!({"name": name, "in": "query", "schema": schema})));
    if matches!(route.access, Access::Write(_)) && !matches!(route.operation, "pin" | "report") {
        parameters.push(json!({"name": "Idempotency-Key", "in": "header", "schema": {"type": "string"}}));
    }
    if route.has_preview {
        parameters.push(json!({"name": "Pinion-Expected-Revision", "in": "header", "schema": {"type": "string"}}));
    }

    let content = |media_type: &str, schema: Schema| {
        let packed = route.speaks_message_pack.then(|| Encoding::MessagePack.media_type());
        Value::from_iter([media_type].into_iter().chain(packed).map(|name| (name, json!({"schema": schema}))))
    };
    let mut success = json!({"description": "Success"});
    if let Some(schema_of) = route.response {
        success["content"] = content(route.content_type, schema_of(generator));
    }
    let refusal = json!({"description": "A refusal", "content": {"application/json": {"schema": generator.subschema_for::<Error>()}}});
    let mut operation = json!({
        "operationId": route.operation,
        "summary": route.summary,
        "parameters": parameters,
        "responses": {route.status.to_string(): success, "default": refusal},
        "security": if route.access == Access::Open { json!([]) } else { json!([{"key": []}]) },
    });
    if let Some(schema_of) = route.request {
        operation["requestBody"] = json!({"content": content("application/json", schema_of(generator))});
    }
    operation
}

/// The wire types follow v1, so this replaces the few schemas that differ in v2.
fn respell(schemas: &mut Value, major: Major) {
    if major == Major::V1 {
        return;
    }
    let object = |fields: Value| {
        let required: Vec<_> = fields.as_object().map(Map::keys).into_iter().flatten().collect();
        json!({"type": "object", "required": required, "properties": fields})
    };
    let (text, named) = (json!({"type": "string"}), |name| json!({"$ref": format!("#/components/schemas/{name}")}));
    schemas["Code"] = text.clone();
    let subject = object(json!({"issuer": text, "subjectId": text, "tenant": text, "lane": text, "kind": text}));
    schemas["Owner"] = object(json!({"tenant": text, "subject": subject}));
    schemas["EventPage"] = object(json!({
        "runId": named("RunId"), "events": {"type": "array", "items": named("Event")}, "lastSequence": {"type": "integer"},
        "status": named("Status"), "isTerminal": {"type": "boolean"},
    }));
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `UPDATE_GOLDEN=1 cargo test --workspace` rewrites the committed copies.
    #[test]
    fn the_committed_documents_are_current() {
        for (major, name) in [(Major::V1, "openapi-v1.json"), (Major::V2, "openapi-v2.json")] {
            let path = format!("{}/../docs/{name}", env!("CARGO_MANIFEST_DIR"));
            let mut generated = document(&crate::routes::specs(), major);
            generated.sort_all_objects();
            if std::env::var_os("UPDATE_GOLDEN").is_some() {
                std::fs::write(&path, format!("{generated:#}\n")).unwrap();
            }
            let committed: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
            assert!(committed == generated, "docs/{name} is out of date; run the tests with UPDATE_GOLDEN=1");
        }
    }
}
