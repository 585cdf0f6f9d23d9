use std::{io, path::Path};

use openraft::{
    StorageError,
    errors::ErrorSource,
    testing::log::{StoreBuilder, Suite},
};
use tempfile::TempDir;

use crate::{Machine, log::Log, machine::Adapter, metrics::Instruments, types::Types};

/// Runs openraft's storage suite on the log and on the machines that `open` makes in empty folders.
pub async fn check_storage(open: fn(&Path) -> Box<dyn Machine>) -> Result<(), String> {
    struct Builder(fn(&Path) -> Box<dyn Machine>);

    impl StoreBuilder<Types, Log, Adapter, TempDir> for Builder {
        async fn build(&self) -> Result<(TempDir, Log, Adapter), StorageError<Types>> {
            let build = || {
                let folder = TempDir::new()?;
                let log = Log::open(&folder.path().join("log"), 1 << 10, Instruments::new())?;
                let machine = Adapter::new((self.0)(folder.path()))?;
                io::Result::Ok((folder, log, machine))
            };
            build().map_err(|error| StorageError::write(openraft::impls::BoxedErrorSource::from_error(&error)))
        }
    }

    Suite::test_all(Builder(open)).await.map_err(|error| error.to_string())
}
