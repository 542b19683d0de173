//! How URLs are read. `tests/test_postgres.py` tries them on a real server, beside `psql`.

use super::{Parameters, Target, UrlError};

fn parameters(url: &str, variables: &[(&str, &str)]) -> Result<Parameters, UrlError> {
    let find = |name: &str| variables.iter().find(|(key, _)| *key == name).map(|v| v.1.to_owned());
    Parameters::parse(url, find)
}

fn target(url: &str, variables: &[(&str, &str)]) -> Result<Target, UrlError> {
    let pem = b"-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    Target::new(parameters(url, variables)?, None, |path| (path == "ca.pem").then(|| pem.to_vec()))
}

#[test]
fn a_password_is_read_as_libpq_reads_it() {
    for (url, password) in [
        ("postgres://u:a%2Fb%40@h/d", "a/b@"),
        ("postgres://u:a#b?c+d:e@h/d", "a#b?c+d:e"),
        ("postgres://u:a@b@h", "a@b"),
        ("postgres://h?password=a+b@c", "a+b@c"),
        ("postgres://u:old@/d?host=/run&password=new", "new"),
        ("postgres://h/d", "from the variable"),
    ] {
        let mut found = parameters(url, &[("PGPASSWORD", "from the variable")]).unwrap();
        assert_eq!(found.take("password").as_deref(), Some(password), "{url}");
    }
}

#[test]
fn hosts_are_tried_in_order_with_their_modes() {
    for (url, expected) in [
        ("a:1,[::1]:2/d", "a 1 Prefer, ::1 2 Prefer"),
        ("/d?host=a,b&port=7&ssl=true", "a 7 Require, b 7 Require"),
        (":1?hostaddr=10.0.0.1", "10.0.0.1 1 Prefer"),
        (":1?host=/run&hostaddr=10.0.0.1", "10.0.0.1 1 Prefer"),
        ("a:1?sslmode=allow", "a 1 Disable, a 1 Require"),
        ("a:1?sslmode=require&sslrootcert=ca.pem", "a 1 VerifyCa"),
        ("a:1?ssl-mode=verify-full&ssl-ca=ca.pem&options[x]=1", "a 1 VerifyFull"),
        ("a:1?sslrootcert=system&target_session_attrs=read-write", "a 1 VerifyFull"),
    ] {
        let candidates = target(&format!("postgres://{url}"), &[]).unwrap().candidates;
        let show = |c: &sqlx::postgres::PgConnectOptions| {
            format!("{} {} {:?}", c.get_host(), c.get_port(), c.get_ssl_mode())
        };
        assert_eq!(candidates.iter().map(show).collect::<Vec<_>>().join(", "), expected);
    }
}

#[test]
fn what_cannot_be_honoured_is_refused_by_name_and_without_its_value() {
    for (rest, words) in [
        ("h?sslpassword=1234", "sslpassword is not supported"),
        ("h?sslmod=1234", "unknown parameter \"sslmod\""),
        ("h?sslmode=1234", "sslmode must be disable,"),
        ("h?sslmode=verify-ca", "sslrootcert is needed"),
        ("h?sslmode=require&sslrootcert=system", "must be verify-full"),
        ("h?sslmode=verify-full&sslcrl=1234", "sslcrl is not supported"),
        ("h?sslcert=1234", "sslkey is needed"),
        ("h?sslrootcert=1234", "sslrootcert must name a readable"),
        ("h?sslcert=ca.pem&sslkey=-----BEGIN%20PRIVATE%20KEY-----%201234", "sslkey must name"),
        ("h?channel_binding=require", "channel_binding cannot be required"),
        ("h?target_session_attrs=standby", "target_session_attrs must allow a primary"),
        ("h?ssl_min_protocol_version=TLSv1.3", "ssl_min_protocol_version is not supported"),
        ("h?connect_timeout=0", "connect_timeout must be"),
        ("h?host=a,b,c&port=1,2", "port must have one entry for each host"),
        ("u:1234x", "port must be a number"),
        ("u:1234/5@h/d", "write / as %2F"),
        ("h?password=a&1234", "& as %26"),
        ("h?password=%00", "not a valid URL"),
    ] {
        let message = target(&format!("postgres://{rest}"), &[]).err().unwrap().to_string();
        assert!(message.contains(words) && !message.contains("1234"), "{rest}: {message}");
    }
    let message = target("postgres://h", &[("PGSSLMODE", "verify_full")]).err().unwrap();
    assert!(message.to_string().starts_with("sslmode (from PGSSLMODE) must be"));
}
