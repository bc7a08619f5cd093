//! The routes of [`thumbring_protocol::storage`] and [`thumbring_protocol::names`].

use std::sync::Arc;

use thumbring_protocol::api::Call;
use thumbring_protocol::names::ListNames;
use thumbring_protocol::storage::{
    GetCompaction, GetStorage, ReleaseHold, RenewHold, StartCompaction, TakeHold,
};

use super::calls::{Calls, json, parse};
use super::message::Reply;
use crate::error::Error;

impl Calls {
    pub(super) async fn answer_about_storage(
        self: &Arc<Self>,
        epoch: u64,
        path: &str,
        body: &[u8],
    ) -> Result<Reply, Error> {
        match path {
            GetStorage::PATH => json::<GetStorage>(self.storage_status.report()),
            StartCompaction::PATH => json::<StartCompaction>(self.compactor.request()?),
            GetCompaction::PATH => json::<GetCompaction>(self.compactor.report()),
            TakeHold::PATH => {
                self.on_disk(body, |this, _: TakeHold| this.holds.take())
                    .await
            }
            RenewHold::PATH => json::<RenewHold>(self.holds.renew(parse::<RenewHold>(body)?.0)),
            ReleaseHold::PATH => {
                self.on_disk(body, |this, ReleaseHold(id)| Ok(this.holds.release(id)))
                    .await
            }
            ListNames::PATH => {
                let view = self.ring.admit(epoch)?;
                self.on_disk(body, move |this, list: ListNames| {
                    this.responder.list_names(&list, &view)
                })
                .await
            }
            _ => Err(Error::BadRequest("no such route".into())),
        }
    }
}
