//! Secure aggregation, after Bonawitz et al. (2017). Each phase consumes the state before it, so a
//! client cannot take them out of order.
//!
//! | Phase | State | Their round |
//! | --- | --- | --- |
//! | [`keys`], [`peers`] | `Joining` | AdvertiseKeys and ShareKeys |
//! | [`mask`] | `PendingUpload`, `UploadPermit`, `Uploading` | MaskedInputCollection |
//! | [`confirm`] | `PendingReveal`, `RevealPermit`, `ConsistencyCheck`, `ConfirmationQuorum` | ConsistencyCheck |
//! | [`unmask`] | `Recovery` | Unmasking |
//!
//! A pending state becomes a permit only by a completed write to the [`journal`].

pub(crate) mod blinding;
pub mod codec;
pub mod confirm;
pub mod graph;
pub mod input;
pub mod journal;
pub mod keys;
pub mod ledger;
pub mod mask;
pub mod peers;
pub mod schedule;
pub mod unmask;
