//! Export, import, apply and schedules.

use std::time::Duration;

use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};

use crate::{
    Client, Error,
    schemas::{
        AgentId, ScheduleId,
        estate::{Bundle, Changes, Desired, ExportOptions, Holdings, Imported, Kind, ScheduleList},
    },
    transport::{Request, unreachable},
};

const BULK_LIMIT: Duration = Duration::from_secs(120);

impl Client {
    /// Returns the bundle, and notes on what it omits.
    pub async fn export(&self, options: &ExportOptions) -> Result<(Bundle, Vec<String>), Error> {
        let query = serde_urlencoded::to_string(options).map_err(|error| Error::Local(error.to_string()))?;
        let mut request = Request::new(Method::GET, format!("/host/pinion/export?{query}"));
        request.limit = BULK_LIMIT;
        let response = self.transport.open(request).await?;
        let omitted =
            response.headers().get("pinion-omitted").and_then(|notes| serde_json::from_slice(notes.as_bytes()).ok());
        let url = response.url().origin().ascii_serialization();
        Ok((response.json().await.map_err(|error| unreachable(&url, &error))?, omitted.unwrap_or_default()))
    }

    /// The bundle is untyped, so that the server can name any fault in it without repeating a secret.
    pub async fn import(&self, bundle: &Value, dry_run: bool) -> Result<Imported, Error> {
        self.post_bulk("import", bundle, dry_run).await
    }

    pub async fn apply(&self, desired: &Desired, dry_run: bool) -> Result<Changes, Error> {
        self.post_bulk("apply", desired, dry_run).await
    }

    async fn post_bulk<T: DeserializeOwned>(
        &self,
        route: &str,
        body: &impl Serialize,
        dry_run: bool,
    ) -> Result<T, Error> {
        let mut request = Request::new(Method::POST, format!("/host/pinion/{route}?dryRun={dry_run}")).with(body)?;
        request.limit = BULK_LIMIT;
        self.transport.call(request).await
    }

    /// All of the tenant's state, or one agent's, in the form that [`Self::apply`] takes.
    pub async fn state(&self, agent: Option<&AgentId>) -> Result<Desired, Error> {
        self.get(format!("/host/pinion/state?agentId={}", agent.map(ToString::to_string).unwrap_or_default())).await
    }

    pub async fn holdings(&self, kind: Kind) -> Result<Holdings, Error> {
        self.get(format!("/host/pinion/estate/{kind}")).await
    }

    pub async fn delete_holding(&self, kind: Kind, id: &str) -> Result<(), Error> {
        let id = url::form_urlencoded::byte_serialize(id.as_bytes()).collect::<String>().replace('+', "%20");
        self.delete(format!("/host/pinion/estate/{kind}/{id}")).await
    }

    pub async fn schedules(&self) -> Result<ScheduleList, Error> {
        self.get("/host/pinion/schedules".to_owned()).await
    }

    pub async fn switch_schedule(&self, id: &ScheduleId, enabled: bool) -> Result<(), Error> {
        self.post(format!("/host/pinion/schedules/{id}/{}", if enabled { "enable" } else { "disable" }), &Map::new())
            .await
    }
}
