//! Makes a run's body the version's own: its `set`, its `systemPrompt`, and the request for token counts. All else keeps
//! its text.

use bytes::Bytes;
use pinion_schemas::{
    Code, Error,
    agent::EndpointSpec,
    json::{Fields, Json, Kind},
    limits::PROXY_REWRITTEN_ITEMS,
};
use serde_json::{Map, Value, json};

use super::{request::ApiCall, table::PromptPlace};

pub(crate) struct Rewritten {
    pub body: Bytes,
    /// Pinion asked for the token counts, and the caller did not.
    pub added_usage: bool,
}

fn fields_of(object: &Json) -> Result<Fields, Error> {
    object.fields_within(PROXY_REWRITTEN_ITEMS).ok_or_else(|| {
        let message = format!("this version changes the request's body, which must be one JSON object, of at most {PROXY_REWRITTEN_ITEMS} keys and not compressed");
        Error::new(Code::ValidationError, message)
    })
}

pub(crate) fn rewrite(call: &ApiCall, endpoint: &EndpointSpec, body: Bytes) -> Result<Rewritten, Error> {
    let is_changed = endpoint.set.is_some() || endpoint.system_prompt.is_some();
    let may_add_usage = call.protocol.hides_usage && endpoint.usage != Some(false);
    let unchanged = |body| Ok(Rewritten { body, added_usage: false });
    if !(is_changed || (may_add_usage && call.is_stream)) {
        return unchanged(body);
    }
    let mut fields = match fields_of(&Json::read_loosely(body.clone()).unwrap_or_default()) {
        Err(_) if !is_changed => return unchanged(body),
        fields => fields?,
    };
    if let Some(patch) = &endpoint.set {
        fields = merge(fields, patch)?;
    }
    if let Some((prompt, place)) = endpoint.system_prompt.as_deref().zip(call.protocol.prompt) {
        put_prompt(&mut fields, prompt, place)?;
    }
    let is_true = |field: Option<Json>| field.is_some_and(|field| field.shallow() == true);
    let options = fields.get("stream_options").cloned().unwrap_or_default();
    let added_usage = may_add_usage
        && is_true(fields.get("stream").cloned())
        && matches!(options.kind(), Kind::Null | Kind::Object)
        && !is_true(options.get("include_usage"));
    if added_usage {
        let options = if options.is_null() { Fields::default() } else { fields_of(&options)? };
        fields.insert("stream_options", options.with("include_usage", Value::Bool(true)));
    } else if !is_changed {
        return unchanged(body);
    }
    Ok(Rewritten { body: Json::from(fields).into_bytes(), added_usage })
}

/// RFC 7396.
fn merge(mut fields: Fields, patch: &Map<String, Value>) -> Result<Fields, Error> {
    for (key, value) in patch {
        match value {
            Value::Null => fields = fields.without(key),
            Value::Object(inner) => {
                let old = fields.get(key).filter(|old| old.kind() == Kind::Object).map(fields_of).transpose()?;
                fields.insert(key, merge(old.unwrap_or_default(), inner)?);
            }
            other => fields.insert(key, other.clone()),
        }
    }
    Ok(fields)
}

/// Only the system messages at the start are the prompt. Later ones are part of the conversation.
fn put_prompt(fields: &mut Fields, prompt: &str, place: PromptPlace) -> Result<(), Error> {
    place.field.into_iter().for_each(|field| fields.insert(field, prompt));
    let list = place.messages.and_then(|name| Some((name, fields.get(name)?.clone())));
    let Some((name, list)) = list.filter(|(_, list)| list.kind() == Kind::Array) else { return Ok(()) };
    let (mut kept, mut own_role) = (Vec::new(), None);
    let too_many = list.find_child(|_, message| {
        let role = kept.is_empty().then(|| message.field("role").shallow());
        match role.filter(|role| role == "system" || role == "developer") {
            Some(role) => drop(own_role.get_or_insert(role)),
            None => kept.push(message),
        }
        (kept.len() > PROXY_REWRITTEN_ITEMS)
            .then(|| Error::invalid(name, format!("send at most {PROXY_REWRITTEN_ITEMS}")))
    });
    too_many.map_or(Ok(()), Err)?;
    if place.field.is_none() {
        kept.insert(0, json!({"role": own_role.unwrap_or("system".into()), "content": prompt}).into());
    }
    fields.insert(name, Json::array(kept));
    Ok(())
}
