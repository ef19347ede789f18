//! The members that a view knows, and the control requests that are to be sent to them.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::ops::Index;
use std::time::Duration;

use slab::Slab;

use super::lease::Lease;
use super::permit::PermitState;
use crate::handoff::claim::Claim;
use crate::handoff::epoch::EpochId;
use crate::handoff::grant::{ControlRequest, Cover, GateReply, Grant, MemberId, Route, salt_of};
use crate::membership::Identity;
use crate::time::Time;

/// What a view knows of one member.
#[derive(Debug)]
pub(super) struct MemberState {
    pub identity: Identity,
    /// The member's [salt](salt_of) for cas values.
    pub salt: u64,
    /// The connection has failed, so the member's requests fail until a record has been read again.
    pub is_down: bool,
    /// Some ring or listing names the member, so it needs a connection.
    pub is_wanted: bool,
    /// The serial has been read once. A member without a keeper is not asked for it again.
    pub was_serial_read: bool,
    pub lease: Lease,
    pub permit: PermitState,
}

impl MemberState {
    pub fn is_up(&self) -> bool {
        !self.is_down && self.lease.was_read()
    }

    pub fn renew(&mut self, asked: Time, now: Time) {
        self.is_down = false;
        self.lease.renew(asked, now);
    }

    /// Takes a record that differs from the known one.
    pub fn handle_record(&mut self, claim: Option<Claim>, asked: Time, now: Time) {
        self.lease.replace_claim(claim, now);
        self.permit.handle_record(&self.lease);
        self.renew(asked, now);
    }
}

/// All members of a view, by id and by identity.
#[derive(Debug, Default)]
pub(super) struct KnownMembers {
    states: Slab<MemberState>,
    ids: BTreeMap<Identity, MemberId>,
    requests: VecDeque<ControlRequest>,
    /// Where [`Self::poll_records`] goes on.
    last_polled: MemberId,
    /// False if no member holds a permit, which saves a search through all members at each tick.
    may_hold_permits: bool,
}

impl Index<MemberId> for KnownMembers {
    type Output = MemberState;

    #[inline]
    fn index(&self, id: MemberId) -> &MemberState {
        &self.states[id]
    }
}

impl KnownMembers {
    pub fn get(&self, id: MemberId) -> Option<&MemberState> {
        self.states.get(id)
    }

    pub fn get_mut(&mut self, id: MemberId) -> Option<&mut MemberState> {
        self.states.get_mut(id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (MemberId, &MemberState)> {
        self.states.iter()
    }

    pub fn claims(&self) -> impl Iterator<Item = (&Identity, &Claim)> {
        self.iter()
            .filter_map(|(_, member)| Some((&member.identity, member.lease.claim()?)))
    }

    pub fn find(&self, identity: &Identity) -> Option<MemberId> {
        self.ids.get(identity).copied()
    }

    pub fn find_or_add(&mut self, identity: &Identity) -> MemberId {
        if let Some(id) = self.find(identity) {
            return id;
        }
        let id = self.states.insert(MemberState {
            identity: identity.clone(),
            salt: salt_of(identity),
            is_down: false,
            is_wanted: true,
            was_serial_read: false,
            lease: Lease::new(),
            permit: PermitState::default(),
        });
        self.ids.insert(identity.clone(), id);
        id
    }

    /// Marks exactly these members as wanted, and adds those that are new.
    pub fn set_wanted<'a>(&mut self, wanted: impl Iterator<Item = &'a Identity>) {
        for (_, member) in &mut self.states {
            member.is_wanted = false;
        }
        for identity in wanted {
            let id = self.find_or_add(identity);
            self.states[id].is_wanted = true;
        }
    }

    pub fn remove(&mut self, id: MemberId) {
        if let Some(member) = self.states.try_remove(id) {
            self.ids.remove(&member.identity);
            self.requests.retain(|request| request.member() != id);
        }
    }

    /// Forgets all that was learnt on the member's connection. Returns whether that included a
    /// record.
    pub fn disconnect(&mut self, id: MemberId, is_down: bool) -> bool {
        let Some(member) = self.states.get_mut(id) else {
            return false;
        };
        member.is_down = is_down;
        // A permit belongs to its connection: if memcached has restarted, its new gate never
        // counted it.
        member.permit = PermitState::default();
        self.requests.retain(|request| request.member() != id);

        let lease = mem::replace(&mut member.lease, Lease::new());
        lease.claim().is_some()
    }

    pub fn push_request(&mut self, request: ControlRequest) {
        self.requests.push_back(request);
    }

    #[inline]
    pub fn pop_request(&mut self) -> Option<ControlRequest> {
        self.requests.pop_front()
    }

    /// Asks for the member's record, unless that has just been done.
    pub fn read_record(&mut self, id: MemberId, now: Time) {
        if let Some(member) = self.states.get_mut(id)
            && !member.is_down
            && member.lease.begin_renewal(now)
        {
            self.requests.push_back(ControlRequest::Record(id));
        }
    }

    pub fn read_records_older_than(&mut self, time: Time, now: Time) {
        for id in 0..self.states.capacity() {
            if self
                .get(id)
                .is_some_and(|member| member.lease.asked() < time)
            {
                self.read_record(id, now);
            }
        }
    }

    /// Reads the next two records in turn. If one of the two members is cut off from the other
    /// keepers, the other's record still shows a handoff.
    pub fn poll_records(&mut self, now: Time) {
        let count = self.states.capacity();
        let in_turn = (1..=count).map(|step| (self.last_polled + step) % count);
        let mut idle = in_turn.filter(|&id| {
            self.get(id)
                .is_some_and(|member| member.is_up() && !member.lease.is_renewing())
        });
        for id in [idle.next(), idle.next()].into_iter().flatten() {
            self.last_polled = id;
            self.read_record(id, now);
        }
    }

    /// Adds a permit of `handoff` to `grant`, or has the request wait for one.
    pub fn add_permit(&mut self, grant: Grant, handoff: EpochId, now: Time) -> Route {
        let MemberState { lease, permit, .. } = &mut self.states[grant.member];
        let decision = permit.decide(handoff, lease, now);
        self.may_hold_permits |= permit.is_held();
        if decision.take_permit {
            self.requests
                .push_back(ControlRequest::TakePermit(grant.member, handoff));
        }
        if decision.read_record {
            self.read_record(grant.member, now);
        }
        match decision.permit {
            Some(permit) => Route::Send(Grant {
                cover: Cover::Permit(permit),
                ..grant
            }),
            None if decision.give_up => Route::Fail(Some(grant.member)),
            None => Route::Hold,
        }
    }

    pub fn handle_permit(
        &mut self,
        id: MemberId,
        handoff: EpochId,
        reply: GateReply,
        asked: Time,
        now: Time,
    ) {
        let Some(MemberState { permit, .. }) = self.states.get_mut(id) else {
            return;
        };
        let unused = permit.handle_reply(handoff, reply, asked, now);
        for gate in unused.into_iter().flatten() {
            self.requests
                .push_back(ControlRequest::ReturnPermit(id, gate));
        }
        self.may_hold_permits |= permit.is_held();
    }

    pub fn may_hold_permits(&self) -> bool {
        self.may_hold_permits
    }

    /// Returns the permits that were granted at least `age` ago.
    pub fn return_permits(&mut self, age: Duration, now: Time) {
        if !self.may_hold_permits {
            return;
        }

        self.may_hold_permits = false;
        for (id, MemberState { permit, .. }) in &mut self.states {
            if let Some(gate) = permit.return_if_older(age, now) {
                self.requests
                    .push_back(ControlRequest::ReturnPermit(id, gate));
            }
            self.may_hold_permits |= permit.is_held();
        }
    }
}
