//! The package's exception for each error.

use std::collections::BTreeMap;

use pyo3::prelude::*;
use veilsum::Error;

pyo3::import_exception!(veilsum._errors, VeilsumError);
pyo3::import_exception!(veilsum._errors, SetupError);
pyo3::import_exception!(veilsum._errors, InputError);
pyo3::import_exception!(veilsum._errors, RoundError);
pyo3::import_exception!(veilsum._errors, AlreadyJoinedError);
pyo3::import_exception!(veilsum._errors, RoundTimeoutError);
pyo3::import_exception!(veilsum._errors, CheckError);
pyo3::import_exception!(veilsum._errors, DeclinedError);
pyo3::import_exception!(veilsum._errors, ExpiredError);

pub fn setup_error(error: impl ToString) -> PyErr {
    SetupError::new_err(error.to_string())
}

pub fn round_error(error: Error) -> PyErr {
    let (suspects, raised) = (error.suspects(), exception(error));
    let add_names = |py: Python<'_>| {
        let value = raised.value(py);
        if value.is_instance_of::<RoundError>() {
            value.setattr("clients", suspects.clients)?;
            value.setattr("servers", suspects.servers)?;
            value.setattr("any_member", suspects.any_member)?;
        }
        Ok(())
    };
    Python::attach(add_names).err().unwrap_or(raised)
}

fn exception(error: Error) -> PyErr {
    let message = error.to_string();
    match error {
        Error::Federation(_)
        | Error::Key(_)
        | Error::Setup(_)
        | Error::Roster(_)
        | Error::History(_)
        | Error::File(_) => SetupError::new_err(message),
        Error::Input(_) | Error::ZeroWeight | Error::Overflow { .. } | Error::OtherStart => {
            InputError::new_err(message)
        }
        Error::AlreadyJoined { .. } | Error::OtherSet { .. } | Error::DamagedJournal { .. } => {
            AlreadyJoinedError::new_err(message)
        }
        Error::Declined { clients, .. } => {
            DeclinedError::new_err((message, BTreeMap::from_iter(clients)))
        }
        Error::Expired { .. } => ExpiredError::new_err(message),
        Error::CheckFailed { .. } => CheckError::new_err(message),
        Error::Timeout(timeout) => {
            let silent: Vec<_> = timeout.silent.into_iter().map(|(server, _)| server).collect();
            RoundTimeoutError::new_err((message, timeout.missing, silent))
        }
        _ => RoundError::new_err(message),
    }
}
