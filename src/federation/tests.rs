use super::token::{self, CLOCK_LEEWAY, MAX_LIFETIME, TokenError};
use super::*;

fn trial() -> Trial {
    let urls = (1..=4).map(|n| format!("https://server-{n}.example")).collect();
    Trial::new(Scheme::new(4, 1, 1, 1).unwrap(), urls, 3, 2)
}

fn parse(text: &str) -> Result<Federation, String> {
    Federation::parse(text.as_bytes()).map_err(|error| error.to_string())
}

#[test]
fn the_fingerprint_covers_all_but_how_servers_are_reached() {
    let (text, fingerprint) = (trial().to_toml(), |text: &str| parse(text).unwrap().fingerprint());
    for (from, to, same) in [
        ("server-2.example\"", "elsewhere.example:8443/veilsum\"\nca = \"ca.pem\"", true),
        ("allow_plain_http = false", "allow_plain_http = true", true),
        ("\n", "\r\n", true),
        ("# Every", "\u{feff}# Every", true),
        ("min_clients = 2", "", false),
        ("stragglers = 1", "stragglers = 0", false),
        ("\"client-2\"", "\"client-9\"", false),
        ("\"server-2\"", "\"server-9\"", false),
        ("id = \"", "id = \"x", false),
    ] {
        assert_eq!(fingerprint(&text.replace(from, to)) == fingerprint(&text), same, "{to}");
    }
}

#[test]
fn a_file_in_a_windows_code_page_is_the_same_federation() {
    let text = trial().to_toml().replace("1.example\"", "1.example\"\nca = \"Zürich.pem\"");
    let text = format!("# Zürich – 5 €\n{text}");
    let saved = Federation::parse(&encoding_rs::WINDOWS_1252.encode(&text).0).unwrap();
    assert_eq!(saved.fingerprint(), parse(&text).unwrap().fingerprint());
    assert!(matches!(&saved.servers[0].ca, Some(Authority::File(p)) if p.ends_with("Zürich.pem")));
}

#[test]
fn the_fingerprint_covers_the_keys_of_format_2() {
    let one = trial().to_toml();
    let two = one.replace("format = 1", "format = 2");
    let declaring =
        |count| two.replace("format = 2", &format!("format = 2\ncolluding_clients = {count}"));
    let texts =
        [declaring(0), declaring(1), two.replace("servers = 1", "servers = \"all\""), two, one];
    let fingerprints = texts.map(|text| parse(&text).unwrap().fingerprint());
    assert_eq!(std::collections::HashSet::from(fingerprints).len(), 5);
}

#[test]
fn a_faulty_file_is_refused_with_its_cause() {
    let trial = trial();
    let (text, keys) = (trial.to_toml(), [0, 1].map(|i| trial.identities[i].public_key()));
    let mistyped = format!(
        "{}{}{}",
        &keys[0][..70],
        if &keys[0][70..71] == "A" { "B" } else { "A" },
        &keys[0][71..]
    );
    for (from, to, words) in [
        (
            "https://server-2.example",
            "HTTPS://Server-1.example:443/",
            "server-1 and server-2 have the same URL",
        ),
        ("https://server-2", "https://user:secret@server-2", "URL of server-2"),
        ("https://server-2", "server-2", "URL of server-2"),
        ("\"server-2\"", "\"server-1\"", "server server-1 twice"),
        ("\"client-2\"", "\"client-1\"", "client client-1 twice"),
        ("\"client-2\"", "\"../etc\"", "not a valid name"),
        (&keys[1], &keys[0], "same public key"),
        (&keys[0], &mistyped, "public key of client-1 is damaged"),
        (&keys[0], "VEILSUM-SECRET-KEY-1-secret", "holds a secret key"),
        ("stragglers = 1", "straglers = 1", "line 9: unknown field `straglers`"),
        ("stragglers = 1", "stragglers = 1\ncolluding_clients = 1", "belongs at the top"),
        ("stragglers = 1", "stragglers = 2", "nearest that works"),
        ("min_clients = 2", "min_clients = 4", "between 2 and the 3"),
        ("format = 1", "format = 3\nnovelty = 1", "upgrade veilsum"),
        ("format = 1", "format = -1", "formats 1 and 2, not -1"),
        ("servers = 1", "servers = \"all\"", "needs format 2, whose pad hides the sum"),
        ("servers = 1", "servers = \"every\"", "must be \"all\" or a whole number"),
        ("servers = 1", "servers = -1", "must be \"all\" or a whole number"),
        ("format = 1", "colluding_clients = 1", "colluding_clients needs format 2"),
        ("format = 1", "format = 2\ncolluding_clients = 2", "among 3 clients it can be at most 1"),
    ] {
        let message = parse(&text.replace(from, to)).unwrap_err();
        assert!(
            message.contains(words) && !message.contains("-secret") && !message.contains(":secret"),
            "{message}"
        );
    }
}

#[test]
fn a_key_file_is_private_never_overwritten_and_survives_windows() {
    let (folder, identity) = (tempfile::tempdir().unwrap(), Identity::generate());
    let path = folder.path().join("a.key");
    identity.save(&path).unwrap();
    assert!(matches!(Identity::generate().save(&path), Err(KeyError::Exists(_))));
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o777, 0o600);

    let text = std::fs::read_to_string(&path).unwrap();
    let windows: Vec<u8> = format!("\u{feff}{}", text.replace('\n', " \r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    assert_eq!(Identity::parse(&windows).unwrap().public_key(), identity.public_key());
    let commented = [b"# Z\xfcrich\n", text.as_bytes()].concat();
    assert_eq!(Identity::parse(&commented).unwrap().public_key(), identity.public_key());
    assert!(Identity::parse(&text.as_bytes()[..text.len() - 3]).is_none());
    assert!(!format!("{identity:?}").contains(&text.trim()[text.len() - 20..]));
}

#[test]
fn a_token_is_good_for_one_server_for_a_short_while() {
    const NOW: u64 = 1_800_000_000;
    let (trial, other) = (trial(), trial());
    let federation = parse(&trial.to_toml()).unwrap();
    let mint =
        |identity, expires| token::mint(&federation, "server-1", "client-1", identity, expires);
    let verify = |server, token: &str| {
        token::verify(&federation, |_| Vec::new(), server, token, NOW).map(|claims| claims.sub)
    };
    let (own, good) = (&trial.identities[0], mint(&trial.identities[0], NOW + 60));
    assert_eq!(verify("server-1", &good), Ok("client-1".into()));
    assert_eq!(verify("server-2", &good), Err(TokenError::Audience));
    assert_eq!(
        verify("server-1", &mint(&trial.identities[1], NOW + 60)),
        Err(TokenError::Stranger)
    );
    assert_eq!(verify("server-1", &mint(own, NOW - CLOCK_LEEWAY - 1)), Err(TokenError::Expired));
    assert_eq!(
        verify("server-1", &mint(own, NOW + MAX_LIFETIME + CLOCK_LEEWAY + 1)),
        Err(TokenError::TooLong)
    );
    let elsewhere =
        token::mint(&parse(&other.to_toml()).unwrap(), "server-1", "client-1", own, NOW + 60);
    assert_eq!(verify("server-1", &elsewhere), Err(TokenError::Audience));
    let unsigned = format!("eyJhbGciOiJub25lIn0.{}.", good.split('.').nth(1).unwrap());
    assert!(verify("server-1", &unsigned).is_err());
}

#[test]
fn plain_http_beyond_loopback_needs_the_files_consent() {
    let trial = trial();
    let open = |text: String| crate::Client::new(parse(&text).unwrap(), Identity::generate());
    let plain = trial.to_toml().replace("https://", "http://");
    assert!(open(plain.clone()).unwrap_err().to_string().contains("allow_plain_http"));
    // Past that check, the stranger's key is what is wrong.
    let allowed = plain.replace("allow_plain_http = false", "allow_plain_http = true");
    assert!(
        open(allowed).unwrap_err().to_string().contains("this key is not in the federation file")
    );
}

/// The protocol crate checks the rest of the vectors, but cannot read a federation file.
#[test]
fn the_federation_files_of_the_published_vectors_give_the_fingerprints_in_their_specs() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/test-vectors-2.json");
    let rounds: Vec<serde_json::Value> =
        serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    assert_eq!(rounds.len(), 4);
    for round in rounds {
        let federation = parse(round["federation_file"].as_str().unwrap()).unwrap();
        let spec: serde_json::Value =
            serde_json::from_str(round["spec"].as_str().unwrap()).unwrap();
        assert_eq!(spec["details"]["federation_file"], federation.fingerprint());
    }
}

#[test]
fn a_character_from_a_web_page_is_named_if_it_is_at_fault() {
    let text = format!("# “Ours”\u{a0}\n{}", trial().to_toml());
    let text = text.replace("1.example\"", "1.example\"\nca = \"Anna’s.pem\"");
    assert!(parse(&text).is_ok());
    for (from, to, words) in [
        ("format = 1", "format =\u{a0}1", "a no-break space (U+00A0) in column 9"),
        ("\"server-1\"", "“server-1”", "a curly quote (U+201C)"),
        ("\"client-2\"", "\"client\u{2011}2\"", "a dash (U+2011)"),
        ("public_key = \"", "public_key = \"\u{200b}", "an invisible character (U+200B)"),
    ] {
        let line = text.lines().position(|line| line.contains(from)).unwrap() + 1;
        let message = parse(&text.replacen(from, to, 1)).unwrap_err();
        assert!(message.contains(&format!("line {line} has {words}")), "{message}");
    }
    assert!(parse(&text.replace("\"client-2\"", "\"client-1\"")).unwrap_err().contains("twice"));
}
