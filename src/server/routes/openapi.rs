//! Generates `openapi.yaml` from the handlers' descriptions. Only tests do, so that a release
//! build is spared the generator; the server sends the committed file.

use std::collections::BTreeSet;

use serde_json::json;
use utoipa::OpenApi;
use utoipa::openapi::security::{HttpAuthScheme, HttpBuilder, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{self, ContentBuilder, Ref, ResponseBuilder};

use super::{absences, activity, ballots, batches, health, records, roster, rounds, withdrawal};
use crate::api::Problem;
use crate::api::ProblemKind::{self, *};
use crate::api::batch::{self, AnswerHead, RequestHead};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "veilsum",
        description = "One of a federation's servers. It stores coded shards and \
            answers with partial aggregates. The calls tagged `rounds` are enough to run the \
            paper's scheme by hand. Get a token with `veilsum token`."
    ),
    servers((url = ".", description = "The server that sent this file, under any path prefix.")),
    tags(
        (name = "rounds", description = "Specs, shards, reports and aggregates."),
        (name = "records", description = "Signed messages that clients leave for each other."),
        (name = "ballots", description = "Agreeing on who took part, when clients may drop out."),
        (name = "roster", description = "Changing who is in the federation."),
        (name = "operations", description = "Health and identity."),
    ),
    paths(
        rounds::put_round, rounds::get_round, rounds::put_part, rounds::get_report,
        rounds::post_aggregate, records::post_records, records::look_up_records,
        records::sum_shares, records::get_notices, records::get_declarations,
        absences::post_absence, absences::get_absences, ballots::prepare, ballots::accept,
        batches::post_batch, withdrawal::get_open_rounds, withdrawal::delete_round,
        roster::get_roster, roster::post_proposal, roster::post_revocation, roster::get_file,
        activity::get_activity, health::get_server, health::healthz, health::readyz,
    ),
    components(schemas(Problem, RequestHead, AnswerHead))
)]
struct Base;

#[test]
fn openapi_yaml_matches_the_code() {
    crate::assert_published("openapi.yaml", &document());
}

#[test]
fn the_routes_that_need_a_token_are_those_described() {
    let described = Base::openapi().paths.paths.into_keys().filter(|path| path.starts_with("/v1/"));
    let routed = super::guarded().into_iter().map(|(path, _)| path).chain([batch::PATH]);
    let routed = routed.map(str::to_owned);
    assert_eq!(described.collect::<BTreeSet<_>>(), routed.collect());
}

/// Adds what all routes share: security and problem responses.
fn document() -> String {
    let mut document = Base::openapi();
    let token =
        HttpBuilder::new().scheme(HttpAuthScheme::Bearer).bearer_format("JWT").description(Some(
            "An EdDSA JWT signed by the client: `sub` is its name, `aud` is \
         `veilsum:FEDERATION:SERVER`, and `exp` is at most an hour away.",
        ));
    let components = document.components.get_or_insert_default();
    components.add_security_scheme("token", SecurityScheme::Http(token.build()));

    for (path, item) in &mut document.paths.paths {
        let operations = [&mut item.get, &mut item.put, &mut item.post, &mut item.delete];
        for operation in operations.into_iter().flatten() {
            let mut kinds = vec![Unavailable];
            if path.starts_with("/v1/") {
                operation.security = Some(vec![SecurityRequirement::new("token", [""; 0])]);
                kinds.push(Unauthorized);
            }
            if path.ends_with("/absences") || path == batch::PATH {
                kinds.push(Invalid);
            } else if path.starts_with("/v1/rounds/") || path.starts_with("/v1/names/") {
                kinds.extend([Invalid, Forbidden, UnknownRound, Expired]);
            }
            if operation.request_body.is_some() {
                kinds.extend([SlowBody, TooLarge]);
            }
            kinds.extend(own_problems(operation.operation_id.as_deref().unwrap_or_default()));
            for kind in kinds {
                let status = kind.describe().0.to_string();
                let shared = Ref::from_response_name(kind.describe().1);
                operation.responses.responses.insert(status, shared.into());
                components.responses.insert(kind.describe().1.to_owned(), response(kind).into());
            }
        }
    }
    document.to_yaml().expect("the document has only string keys")
}

fn own_problems(operation: &str) -> &'static [ProblemKind] {
    match operation {
        "put_round" => &[SpecDiffers, TooManyRounds, StorageFull],
        "get_activity" | "post_batch" | "get_open_rounds" | "get_absences" => &[Invalid, Forbidden],
        "get_roster" => &[Invalid],
        "get_file" => &[Invalid, Unauthorized],
        "post_proposal" => &[Invalid, Forbidden, StorageFull],
        "post_revocation" => &[Invalid, StorageFull],
        "delete_round" => &[RoundInUse],
        "put_part" => &[AlreadyWritten, MediaType, StorageFull],
        "post_aggregate" | "sum_shares" => &[MissingShard],
        "post_records" => &[AlreadyWritten, StorageFull],
        "post_absence" => &[Forbidden, StorageFull],
        "prepare" | "accept" => &[StorageFull],
        _ => &[],
    }
}

fn response(kind: ProblemKind) -> openapi::Response {
    let content = ContentBuilder::new()
        .schema(Some(Ref::from_schema_name("Problem")))
        .example(Some(json!(kind.because("the cause, and what to do next"))));
    let description = format!("{}.", kind.describe().2);
    ResponseBuilder::new()
        .description(description)
        .content(super::PROBLEM_JSON, content.build())
        .build()
}
