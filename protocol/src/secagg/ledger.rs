//! A client's seed for one round name, and what the seed has been used for.
//!
//! The same seed makes the same masks, so a restart may repeat what was done and nothing else.
//! A journal stores the ledger, and gives a permit only once an entry has been stored.

use uuid::Uuid;
use zeroize::Zeroizing;

use crate::crypto::generator::{ENCODER_REVISION, Generator};
use crate::crypto::seed::Seed;
use crate::params::context::Context;
use crate::params::labels;
use crate::params::terms::RoundKind;

/// The stored size of a ledger. It is one sector, which a disk writes whole. The checksum catches
/// one that does not.
pub const LEDGER_BYTES: usize = 512;
const HEADING: &[u8; 16] = b"veilsum ledger 1";
const SLOTS: usize = 5;

/// A keyed hash. All zeros stands for none.
pub type Digest = [u8; 32];

/// Something that a seed may be used for in one way only.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// The input and the weight.
    Input,
    /// The joined set, its joins and the steps.
    Masks(RoundKind),
    /// The uploaded set that the client confirms and reveals shares for.
    Shares(RoundKind),
}

/// What secrets are drawn for. Each job has a generator of its own.
#[derive(Clone, Copy)]
pub(crate) enum Job {
    /// The mask key, the self seed, their shares and the sealed boxes.
    Join,
    /// The random factors of the block maxima.
    Blur,
    /// The noise of differential privacy, or the moves of dequantising.
    Perturb,
}

/// What a ledger rules out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conflict {
    /// The round under this name has ended.
    Finished,
    /// It has uploaded in a round with another spec.
    OtherSpec,
    /// It has uploaded, and so cannot be absent.
    Uploaded,
    /// It has uploaded with another revision of the encoder.
    OtherEncoder,
    /// The seed has been put to this use with other contents.
    Other(Use),
}

/// What a seed is for. None of it is secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Purpose {
    /// The id of the main round.
    pub round: Uuid,
    /// The hash of that id and the spec.
    pub context: [u8; 32],
}

/// One seed and its uses, as a journal stores them.
pub struct Ledger {
    seed: Seed,
    purpose: Purpose,
    /// The number of the client's declaration. Zero marks a finished name.
    number: u32,
    uses: [Digest; SLOTS],
    /// The revision of the encoder that those uses were made with.
    revision: u32,
    /// Whether the client has declined under this name, or has stopped for another's decline.
    follows_decline: bool,
}

impl Purpose {
    pub(crate) const NONE: Self = Self { round: Uuid::nil(), context: [0; 32] };
}

impl Use {
    fn slot(self) -> usize {
        match self {
            Self::Input => 0,
            Self::Masks(kind) => 1 + kind as usize,
            Self::Shares(kind) => 3 + kind as usize,
        }
    }
}

impl Ledger {
    pub(crate) fn new(seed: Seed, purpose: Purpose) -> Self {
        let (uses, revision) = (Default::default(), ENCODER_REVISION);
        Self { seed, purpose, number: 1, uses, revision, follows_decline: false }
    }

    /// The ledger that is left when a round has ended. It marks the name as used, and has no
    /// secret.
    pub fn finished() -> Self {
        Self { number: 0, ..Self::new(Seed::from([0; 32]), Purpose::NONE) }
    }

    pub(crate) fn number(&self) -> u32 {
        self.number
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.number == 0
    }

    /// The round that it has uploaded in, or was about to.
    pub fn upload(&self) -> Option<Purpose> {
        (self.uses != <[Digest; SLOTS]>::default()).then_some(self.purpose)
    }

    /// Continues after a restart. Another spec gets other secrets, and is allowed until there is an
    /// upload.
    pub(crate) fn resume(&mut self, purpose: Purpose) -> Result<(), Conflict> {
        match self.upload() {
            _ if self.is_finished() => return Err(Conflict::Finished),
            Some(_) if purpose != self.purpose => return Err(Conflict::OtherSpec),
            Some(_) if self.revision != ENCODER_REVISION => return Err(Conflict::OtherEncoder),
            _ => self.revision = ENCODER_REVISION,
        }
        if purpose != self.purpose {
            (self.purpose, self.number) = (purpose, self.number.saturating_add(1));
        }
        Ok(())
    }

    /// Gives up a spec that nothing was uploaded for. The next attempt then counts as a new one.
    pub(crate) fn withdraw(&mut self) {
        if self.upload().is_none() {
            self.purpose = Purpose::NONE;
        }
    }

    /// Gives up its spec for a decline with this `number`. The next declaration is above that.
    pub(crate) fn yield_to_decline(&mut self, number: u32) {
        if self.upload().is_none() && !self.is_finished() {
            (self.number, self.follows_decline) = (self.number.max(number), true);
            self.withdraw();
        }
    }

    /// Moves to the next number, for an absence notice. A finished ledger's seed is zeros, so a
    /// number would bring it back with secrets that anyone can work out.
    pub(crate) fn advance(&mut self) -> Result<(), Conflict> {
        match self.upload() {
            _ if self.is_finished() => return Err(Conflict::Finished),
            Some(_) => return Err(Conflict::Uploaded),
            None => (self.purpose, self.number) = (Purpose::NONE, self.number.saturating_add(1)),
        }
        Ok(())
    }

    pub(crate) fn follows_decline(&self) -> bool {
        self.follows_decline
    }

    /// The source of one round's secrets for one `job`, which a restart repeats.
    pub(crate) fn secrets(&self, context: &Context, job: Job) -> Generator {
        let job = match job {
            Job::Join => "join",
            Job::Blur => "blur",
            Job::Perturb => "noise",
        };
        Generator::new(&self.derive(context, labels::ROUND_SECRETS, job))
    }

    /// A hasher for what goes into [`Self::enter`]. It is keyed, so a digest shows nothing by
    /// itself.
    pub(crate) fn hasher(&self, context: &Context) -> blake3::Hasher {
        blake3::Hasher::new_keyed(self.derive(context, labels::LEDGER_KEY, "").expose())
    }

    /// The hasher for the input. It covers the revision, so that a build which does not read that
    /// field refuses another revision too. The first such builds hashed their version, 0.1.0.
    pub(crate) fn input_hasher(&self, context: &Context) -> blake3::Hasher {
        let mut hasher = self.hasher(context);
        hasher.update(format!("0.{ENCODER_REVISION}.0\n").as_bytes());
        hasher
    }

    /// Whether `what` was entered already. Fails if that was with another digest.
    pub(crate) fn check(&self, what: Use, digest: Digest) -> Result<bool, Conflict> {
        match self.uses[what.slot()] {
            _ if self.is_finished() => Err(Conflict::Finished),
            held if held == Digest::default() => Ok(false),
            held if held == digest => Ok(true),
            _ => Err(Conflict::Other(what)),
        }
    }

    /// Enters `digest` for `what`, which rules out any other digest from now on.
    pub(crate) fn enter(&mut self, what: Use, digest: Digest) -> Result<(), Conflict> {
        self.check(what, digest).map(|_| self.uses[what.slot()] = digest)
    }

    /// Takes over the entries of another copy that it lacks, so that writing it loses none.
    pub(crate) fn absorb(&mut self, other: &Self) {
        for (own, theirs) in self.uses.iter_mut().zip(other.uses) {
            if *own == Digest::default() {
                *own = theirs;
            }
        }
    }

    /// The stored form, which ends in a checksum.
    pub fn to_bytes(&self) -> Zeroizing<Vec<u8>> {
        let mut bytes = Zeroizing::new(Vec::with_capacity(LEDGER_BYTES));
        let Self { seed, purpose: Purpose { round, context }, number, uses, revision, .. } = self;
        bytes.extend(HEADING.iter().chain(&number.to_be_bytes()).chain(seed.expose()));
        bytes.extend(round.as_bytes().iter().chain(context).chain(uses.as_flattened()));
        bytes.extend(revision.to_be_bytes());
        bytes.push(self.follows_decline.into());
        bytes.resize(LEDGER_BYTES - blake3::OUT_LEN, 0);
        let checksum = blake3::hash(&bytes);
        bytes.extend(checksum.as_bytes());
        bytes
    }

    /// `None` unless `bytes` are whole. A piece of a ledger could lack an entry that was acted on.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (content, checksum) = bytes.split_last_chunk::<{ blake3::OUT_LEN }>()?;
        if bytes.len() != LEDGER_BYTES || blake3::hash(content) != *checksum {
            return None;
        }
        let (number, rest) = content.strip_prefix(HEADING)?.split_first_chunk()?;
        let (seed, rest) = rest.split_first_chunk::<32>()?;
        let (round, rest) = rest.split_first_chunk()?;
        let (context, rest) = rest.split_first_chunk()?;
        let (uses, rest) = rest.split_at_checked(size_of::<[Digest; SLOTS]>())?;
        Some(Self {
            seed: Seed::from(*seed),
            purpose: Purpose { round: Uuid::from_bytes(*round), context: *context },
            number: u32::from_be_bytes(*number),
            uses: *uses.as_chunks().0.first_chunk()?,
            // The first journals have zeros here.
            revision: u32::from_be_bytes(*rest.first_chunk()?).max(1),
            follows_decline: *rest.get(size_of::<u32>())? != 0,
        })
    }

    fn derive(&self, context: &Context, purpose: &str, detail: &str) -> Seed {
        let label = context.protocol().label(purpose);
        Seed::derive(context.as_bytes(), self.seed.expose(), &[label.as_bytes(), detail.as_bytes()])
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::params::version::Protocol;

    const USES: [Use; SLOTS] = [
        Use::Input,
        Use::Masks(RoundKind::Main),
        Use::Masks(RoundKind::Range),
        Use::Shares(RoundKind::Main),
        Use::Shares(RoundKind::Range),
    ];

    fn spec(text: &[u8]) -> (Context, Purpose) {
        let context = Context::new(Protocol::One, Uuid::max(), text);
        (context, Purpose { round: Uuid::max(), context: *context.as_bytes() })
    }

    fn stored(ledger: &Ledger) -> Ledger {
        Ledger::from_bytes(&ledger.to_bytes()).unwrap()
    }

    #[test]
    fn each_use_is_fixed_by_its_first_entry_and_by_no_other() {
        let (_, purpose) = spec(b"a");
        for used in USES {
            let mut ledger = Ledger::new(Seed::from([7; 32]), purpose);
            ledger.enter(used, [1; 32]).unwrap();
            let mut ledger = stored(&ledger);
            assert_eq!(ledger.enter(used, [1; 32]), Ok(()));
            let refused = |&what: &Use| ledger.enter(what, [2; 32]).is_err();
            assert_eq!(USES.into_iter().filter(refused).collect::<Vec<_>>(), [used]);
        }
    }

    #[test]
    fn a_spec_may_change_until_the_first_upload_and_gets_other_secrets() {
        let ((a, first), (b, second)) = (spec(b"a"), spec(b"b"));
        let mut ledger = Ledger::new(Seed::from([7; 32]), first);
        let draw = |ledger: &Ledger, context, job| ledger.secrets(context, job).random::<u128>();
        assert_eq!(draw(&ledger, &a, Job::Join), draw(&stored(&ledger), &a, Job::Join));
        assert_ne!(draw(&ledger, &a, Job::Join), draw(&ledger, &b, Job::Join));
        assert_ne!(draw(&ledger, &a, Job::Join), draw(&ledger, &a, Job::Blur));

        assert_eq!((ledger.resume(first), ledger.number()), (Ok(()), 1));
        assert_eq!((ledger.resume(second), stored(&ledger).number()), (Ok(()), 2));
        ledger.withdraw();
        assert_eq!((ledger.resume(second), ledger.number()), (Ok(()), 3));
        ledger.enter(Use::Input, [1; 32]).unwrap();
        ledger.withdraw();
        assert_eq!(stored(&ledger).upload(), Some(second));
        assert_eq!(stored(&ledger).resume(first), Err(Conflict::OtherSpec));
        assert_eq!(stored(&Ledger::finished()).resume(second), Err(Conflict::Finished));
    }

    #[test]
    fn an_upload_is_resumed_only_by_the_revision_that_made_it() {
        let (_, purpose) = spec(b"a");
        let later =
            Ledger { revision: ENCODER_REVISION + 1, ..Ledger::new(Seed::from([7; 32]), purpose) };
        let (mut unused, mut used) = (stored(&later), stored(&later));
        used.enter(Use::Input, [1; 32]).unwrap();
        assert_eq!(stored(&used).resume(purpose), Err(Conflict::OtherEncoder));
        unused.resume(purpose).unwrap();
        unused.enter(Use::Input, [1; 32]).unwrap();
        assert_eq!(stored(&unused).resume(purpose), Ok(()));
    }

    #[test]
    fn no_cut_flip_or_mix_of_two_states_is_taken() {
        let (_, purpose) = spec(b"a");
        let mut ledger = Ledger::new(Seed::from([7; 32]), purpose);
        let old = ledger.to_bytes();
        ledger.enter(Use::Input, [1; 32]).unwrap();
        let new = ledger.to_bytes();
        for at in 0..LEDGER_BYTES {
            let mut flipped = new.to_vec();
            flipped[at] ^= 1;
            let torn = [&new[..at], &old[at..]].concat();
            for bytes in [&new[..at], &flipped, &torn] {
                assert!(bytes == *old || Ledger::from_bytes(bytes).is_none(), "at {at}");
            }
        }
    }
}
