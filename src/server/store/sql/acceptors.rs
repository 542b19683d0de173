//! The statements on `acceptors`.

use sqlx::{query, query_as};
use uuid::Uuid;
use veilsum_protocol::agreement::paxos::{Acceptor, Ballot, Decision, Proposal};

use super::{SqlStore, damaged, to_u32};
use crate::server::store::dialect::Dialect;
use crate::server::store::{Result, StoredAcceptor, Written};

/// The version, the promised ballot's two columns, and the accepted proposal's four.
type Row =
    (i64, i64, Option<String>, Option<i64>, Option<String>, Option<Vec<u8>>, Option<Vec<u8>>);

impl<DB: Dialect> SqlStore<DB> {
    pub(super) async fn read_acceptor(
        &self,
        round: Uuid,
        decision: Decision,
    ) -> Result<StoredAcceptor> {
        let sql = "SELECT version, promised_counter, promised_client, \
                       accepted_counter, accepted_proposer, accepted_members, accepted_signature \
                   FROM acceptors WHERE round = $1 AND decision = $2";
        let select = query_as(sql).bind(round.to_string()).bind(decision.name());
        let row: Option<Row> = select.fetch_optional(&self.readers).await?;
        row.map_or(Ok(StoredAcceptor::default()), from_row)
    }

    /// Stores `state` if the acceptor is still at `version`.
    pub(super) async fn swap_acceptor(
        db: &mut DB::Connection,
        round: &str,
        decision: Decision,
        version: u32,
        Acceptor { promised, accepted }: &Acceptor,
    ) -> Result<Written> {
        let sql = if version == 0 {
            "INSERT INTO acceptors (round, decision, version, promised_counter, promised_client, \
                 accepted_counter, accepted_proposer, accepted_members, accepted_signature) \
             VALUES ($1, $2, $3 + 1, $4, $5, $6, $7, $8, $9) ON CONFLICT DO NOTHING"
        } else {
            "UPDATE acceptors SET version = $3 + 1, promised_counter = $4, promised_client = $5, \
                 accepted_counter = $6, accepted_proposer = $7, accepted_members = $8, \
                 accepted_signature = $9 \
             WHERE round = $1 AND decision = $2 AND version = $3"
        };
        let accepted = accepted.as_ref();
        let swap = query(sql)
            .bind(round)
            .bind(decision.name())
            .bind(i64::from(version))
            .bind(i64::from(promised.counter))
            .bind((promised.counter > 0).then_some(&*promised.client))
            .bind(accepted.map(|proposal| i64::from(proposal.counter)))
            .bind(accepted.map(|proposal| &*proposal.proposer))
            .bind(accepted.map(|proposal| &*proposal.members))
            .bind(accepted.map(|proposal| &*proposal.signature));
        let is_swapped = DB::rows_affected(&swap.execute(db).await?) == 1;
        Ok(if is_swapped { Written::New } else { Written::Conflict })
    }
}

fn from_row(row: Row) -> Result<StoredAcceptor> {
    let (version, promised_counter, client, counter, proposer, members, signature) = row;
    let promised =
        Ballot::new(to_u32(promised_counter, "a promised ballot")?, &client.unwrap_or_default());
    let accepted = match (counter, proposer, members, signature) {
        (None, None, None, None) => None,
        (Some(counter), Some(proposer), Some(members), Some(signature)) => Some(Proposal {
            counter: to_u32(counter, "an accepted proposal")?,
            proposer,
            members: members.into(),
            signature: signature.into(),
        }),
        _ => return Err(damaged("an accepted proposal")),
    };
    // Version 0 means that there is no row, so every swap of a row that had it would conflict.
    let version = u32::try_from(version).ok().filter(|&version| version > 0);
    let version = version.ok_or_else(|| damaged("an acceptor's version"))?;
    Ok(StoredAcceptor { version, state: Acceptor { promised, accepted } })
}
