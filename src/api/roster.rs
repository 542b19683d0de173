//! Changes of the roster.

use serde::{Deserialize, Serialize};
use veilsum_protocol::roster::proposal::Proposal;
use veilsum_protocol::roster::revocation::Revocation;

/// The one route that knows its caller by its public key, since a newcomer has no file yet.
#[cfg(feature = "server")]
pub const FILE_PATH: &str = "/federation";
/// What a request for the file is signed as.
#[cfg(feature = "server")]
pub const FILE_PURPOSE: &str = "fetch-file";

wire_types! {
    /// What one server knows of the roster.
    pub struct RosterState {
        /// The fingerprint of the roster in force.
        pub fingerprint: String,
        /// The approved changes since the roster that was asked for, oldest first, and then the
        /// proposals to change the roster in force.
        #[cfg_attr(test, schema(value_type = Vec<schemas::RosterProposal>))]
        pub proposals: Vec<Proposal>,
        #[cfg_attr(test, schema(value_type = Vec<schemas::Revocation>))]
        pub revocations: Vec<Revocation>,
    }

    /// A federation file for a newcomer.
    #[cfg(feature = "server")]
    pub struct FederationFile {
        /// The name of the server that sends it.
        pub server: String,
        /// The file's text.
        pub file: String,
    }
}

/// The OpenAPI schemas of the protocol crate's types. A test keeps each like its counterpart.
#[cfg(test)]
pub mod schemas {
    use std::collections::BTreeMap;

    use super::*;

    wire_types! {
        /// A signed change of the roster, with answers to it. Signatures are in base64url.
        #[serde(deny_unknown_fields)]
        pub struct RosterProposal {
            pub change: RosterChange,
            /// The proposer's signature, which is no approval.
            pub signature: String,
            /// The signature of each client that has approved, by its name.
            pub approvals: BTreeMap<String, String>,
            /// The signature of each client that has rejected, by its name.
            pub rejections: BTreeMap<String, String>,
        }

        /// The way from one roster to the next.
        #[serde(deny_unknown_fields)]
        pub struct RosterChange {
            /// The fingerprint of the roster that it changes.
            pub from: String,
            pub proposer: String,
            /// 16 random bytes in base64url.
            pub nonce: String,
            /// For each name, its new public key, or null if it is removed.
            pub clients: BTreeMap<String, Option<String>>,
            /// The same for observers.
            pub observers: BTreeMap<String, Option<String>>,
            pub min_clients: u32,
            pub colluding_clients: Option<u32>,
            pub dequantise: bool,
        }

        /// A party's word that its own key must no longer be accepted.
        #[serde(deny_unknown_fields)]
        pub struct Revocation {
            pub public_key: String,
            /// That key's signature, in base64url.
            pub signature: String,
        }
    }

    #[test]
    fn each_schema_has_the_json_of_its_counterpart() {
        use serde_json::{from_value, json, to_value};
        let (key, signature) = (crate::Identity::generate().public_key(), "A".repeat(86));
        let change = json!({
            "from": "f", "proposer": "a", "nonce": "A".repeat(22), "clients": {"b": key, "c": null},
            "observers": {}, "min_clients": 2, "colluding_clients": 1, "dequantise": true,
        });
        let proposal = json!({
            "change": change, "signature": signature, "approvals": {"a": signature}, "rejections": {},
        });
        let real: Proposal = from_value(proposal.clone()).unwrap();
        let described: RosterProposal = from_value(to_value(real).unwrap()).unwrap();
        assert_eq!(to_value(described).unwrap(), proposal);
        let revocation = json!({"public_key": key, "signature": signature});
        let real: super::Revocation = from_value(revocation.clone()).unwrap();
        let described: Revocation = from_value(to_value(real).unwrap()).unwrap();
        assert_eq!(to_value(described).unwrap(), revocation);
    }
}
