//! Taking in shards, and reporting which are whole.

use bytes::Bytes;
use veilsum_protocol::params::field::{Field, with_word};
use veilsum_protocol::params::kernels;

use super::rounds::Round;
use super::{invalid, is_new, solo};
use crate::api::{Problem, Report, Symbol};
use crate::federation::cohort_order;
use crate::server::App;
use crate::server::store::Part;

/// Stores one part of `client`'s shard. True if it is new.
pub async fn store_part(
    app: &App,
    round: &Round,
    client: &str,
    part: u32,
    data: Bytes,
) -> Result<bool, Problem> {
    let (field, length, bytes) = (round.spec.field, round.length_of(part)?, data.len());
    if bytes != length * field.symbol_bytes() {
        return Err(invalid(format!(
            "part {part} must have {length} symbols of {} bytes each, and {bytes} bytes' worth were sent",
            field.symbol_bytes()
        )));
    }
    if !with_word!(field, W => kernels::all_in_field::<W>(&data)) {
        return Err(outside(field));
    }
    solo::note_members(app, round, &[client]).await?;
    let part = Part { client: client.to_owned(), number: part, data };
    let is_new = is_new(app.store.shards().put(round.size(), part).await?, "this part")?;
    app.metrics.shard_bytes.inc_by(if is_new { bytes as u64 } else { 0 });
    Ok(is_new)
}

pub async fn report(app: &App, round: &Round) -> Result<Report, Problem> {
    let mut received = app.store.shards().whole(round.id).await?;
    received.sort_by(|a, b| cohort_order(a, b));
    Ok(Report { server: app.name.clone(), received })
}

/// Symbols from JSON in their binary form.
pub fn pack(field: Field, symbols: &[Symbol]) -> Result<Bytes, Problem> {
    let mut bytes = Vec::with_capacity(symbols.len() * field.symbol_bytes());
    for symbol in symbols {
        bytes.extend(&element(field, *symbol)?.to_le_bytes()[..field.symbol_bytes()]);
    }
    Ok(bytes.into())
}

/// The inverse of [`pack`].
pub fn unpack(field: Field, bytes: &[u8]) -> Vec<Symbol> {
    fn symbol(word: impl Into<u64>) -> Symbol {
        Symbol(word.into())
    }
    with_word!(field, W => kernels::read::<W>(bytes).map(symbol).collect())
}

pub(super) fn element(field: Field, Symbol(value): Symbol) -> Result<u64, Problem> {
    if value < field.modulus() { Ok(value) } else { Err(outside(field)) }
}

fn outside(field: Field) -> Problem {
    invalid(format!(
        "symbols and weights in {field} must be below {}; reduce them",
        field.modulus()
    ))
}
