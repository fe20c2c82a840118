//! The P4Runtime service.

use std::sync::Arc;

use futures_util::{
    StreamExt,
    stream::{self, BoxStream, PollNext},
};
use prost::Message;
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::{ReceiverStream, WatchStream};
use tonic::{Code, Request, Response, Status, Streaming};

use super::{Switch, arbitration::Line, heap, outbox::Outbox};
use crate::{
    p4rt::{
        rpc,
        v1::{
            self, CapabilitiesRequest, CapabilitiesResponse, ForwardingPipelineConfig,
            GetForwardingPipelineConfigRequest, GetForwardingPipelineConfigResponse, PacketOut,
            PacketOutError, ReadResponse, SetForwardingPipelineConfigRequest,
            SetForwardingPipelineConfigResponse, StreamError, StreamMessageRequest,
            StreamMessageResponse, Uint128, WriteRequest, WriteResponse,
            forwarding_pipeline_config::Cookie,
            get_forwarding_pipeline_config_request::ResponseType,
            set_forwarding_pipeline_config_request::Action, stream_message_request,
            stream_message_response::Update, write_request::Atomicity,
        },
    },
    softswitch::{
        Output,
        device::no_pipeline,
        pipeline::Pipeline,
        served::{ReadRequest, p4_runtime_server::P4Runtime},
    },
};

const PACKET_QUEUE: usize = 4096;
/// Keeps each message of an answer under the 4 MiB that clients take by default.
const READ_CHUNK: usize = 1024;

type Answer<T> = Result<Response<T>, Status>;

pub struct Service(pub Arc<Switch>);

#[tonic::async_trait]
impl P4Runtime for Service {
    type StreamChannelStream = BoxStream<'static, Result<StreamMessageResponse, Status>>;
    type ReadStream = BoxStream<'static, Result<ReadResponse, Status>>;

    async fn capabilities(&self, _: Request<CapabilitiesRequest>) -> Answer<CapabilitiesResponse> {
        Ok(Response::new(CapabilitiesResponse { p4runtime_api_version: "1.4.0".into() }))
    }

    async fn stream_channel(
        &self,
        request: Request<Streaming<StreamMessageRequest>>,
    ) -> Answer<Self::StreamChannelStream> {
        let (verdict, verdicts) = watch::channel(Ok(Default::default()));
        let (messages, queue) = mpsc::channel(PACKET_QUEUE);
        let (switch, line) = (self.0.clone(), Line { verdict, messages });
        tokio::spawn(async move {
            let result = tokio::select! {
                result = switch.converse(request.into_inner(), &line) => result,
                () = line.messages.closed() => Ok(()),
            };
            switch.controllers.lock().leave(&line);
            if let Err(status) = result {
                let _ = line.verdict.send(Err(status));
            }
        });

        let verdicts = WatchStream::from_changes(verdicts).map(|it| it.map(Update::Arbitration));
        let messages = ReceiverStream::new(queue).map(Ok);
        let updates =
            stream::select_with_strategy(verdicts, messages, |(): &mut ()| PollNext::Left);
        let responses = updates.map(|update| Ok(StreamMessageResponse { update: Some(update?) }));
        Ok(Response::new(responses.boxed()))
    }

    async fn get_forwarding_pipeline_config(
        &self,
        request: Request<GetForwardingPipelineConfigRequest>,
    ) -> Answer<GetForwardingPipelineConfigResponse> {
        let request = request.into_inner();
        self.0.check_device(request.device_id)?;
        let Some(pipeline) = self.0.pipeline.load_full() else {
            return Ok(Response::new(GetForwardingPipelineConfigResponse { config: None }));
        };
        let (source, wanted) = (&pipeline.program.source, request.response_type());
        let mut config = ForwardingPipelineConfig {
            cookie: pipeline.cookie.map(|cookie| Cookie { cookie }),
            ..Default::default()
        };
        if matches!(wanted, ResponseType::All | ResponseType::P4infoAndCookie) {
            config.p4info.clone_from(&source.p4info);
        }
        if matches!(wanted, ResponseType::All | ResponseType::DeviceConfigAndCookie) {
            config.p4_device_config.clone_from(&source.p4_device_config);
        }
        Ok(Response::new(GetForwardingPipelineConfigResponse { config: Some(config) }))
    }

    async fn set_forwarding_pipeline_config(
        &self,
        request: Request<SetForwardingPipelineConfigRequest>,
    ) -> Answer<SetForwardingPipelineConfigResponse> {
        let (switch, mut request) = (&self.0, request.into_inner());
        switch.check_primary(request.device_id, &request.role, request.election_id)?;
        let commit = match request.action() {
            Action::Verify => false,
            Action::VerifyAndCommit => true,
            Action::Unspecified => return Err(Status::invalid_argument("there is no action")),
            other => {
                let message = format!("{} is not supported", other.as_str_name());
                return Err(Status::unimplemented(message));
            }
        };

        let (config, cpu_port) = (request.config.take().unwrap_or_default(), switch.cpu_port);
        let compiling = tokio::task::spawn_blocking(move || {
            let pipeline = Pipeline::new(&config, cpu_port);
            drop(config);
            heap::shrink();
            pipeline
        });
        let pipeline = compiling.await.map_err(|error| Status::internal(error.to_string()))??;
        if commit {
            // Another controller may have taken over meanwhile.
            switch.check_primary(request.device_id, &request.role, request.election_id)?;
            switch.pipeline.store(Some(pipeline.into()));
            tracing::info!("running a new pipeline");
        }
        Ok(Response::new(SetForwardingPipelineConfigResponse {}))
    }

    async fn read(&self, request: Request<ReadRequest>) -> Answer<Self::ReadStream> {
        let request = request.into_inner();
        let pipeline = self.0.running(request.device_id)?;
        // One entity is read at a time, as the client takes the answers.
        let results = stream::iter(request.entities).flat_map(move |filter| {
            stream::iter(match pipeline.read_encoded(&filter) {
                Ok(entities) => entities.into_iter().map(Ok).collect(),
                Err(status) => vec![Err(status)],
            })
        });
        let responses = results.chunks(READ_CHUNK).map(|entities| {
            Ok(ReadResponse { entities: entities.into_iter().collect::<Result<_, _>>()? })
        });
        Ok(Response::new(responses.boxed()))
    }

    async fn write(&self, request: Request<WriteRequest>) -> Answer<WriteResponse> {
        let request = request.into_inner();
        self.0.check_primary(request.device_id, &request.role, request.election_id)?;
        let pipeline = self.0.running(request.device_id)?;
        if request.atomicity() != Atomicity::ContinueOnError {
            return Err(Status::unimplemented("atomic writes are not supported"));
        }
        let outcomes: Vec<_> =
            request.updates.iter().map(|update| pipeline.write(update)).collect();
        if outcomes.iter().any(Result::is_err) {
            return Err(partial_failure(outcomes));
        }
        Ok(Response::new(WriteResponse {}))
    }
}

impl Switch {
    /// Serves one controller's stream until it closes.
    async fn converse(
        &self,
        mut requests: Streaming<StreamMessageRequest>,
        line: &Line,
    ) -> Result<(), Status> {
        let mut outbox = Outbox::default();
        while let Some(request) = requests.message().await? {
            let refusal = match request.update {
                Some(stream_message_request::Update::Arbitration(bid)) => {
                    self.check_device(bid.device_id)?;
                    if bid.role.is_some_and(|role| role != Default::default()) {
                        return Err(no_roles());
                    }
                    self.controllers.lock().bid(line, bid.election_id.map(Into::into))?;
                    None
                }
                Some(stream_message_request::Update::Packet(packet)) => {
                    let sent = self.packet_out(line, &packet, &mut outbox);
                    sent.err().map(|status| (status, Some(packet)))
                }
                None => Some((Status::unimplemented("the message is of an unknown kind"), None)),
            };
            if let Some((status, packet)) = refusal {
                let _ = line.messages.try_send(Update::Error(StreamError {
                    canonical_code: status.code().into(),
                    message: status.message().into(),
                    packet_out: packet.map(|packet| PacketOutError { packet_out: Some(packet) }),
                }));
            }
        }
        Ok(())
    }

    fn packet_out(
        &self,
        line: &Line,
        packet: &PacketOut,
        outbox: &mut Outbox,
    ) -> Result<(), Status> {
        if !self.controllers.lock().is_primary(line) {
            return Err(not_primary());
        }
        let pipeline = self.running(self.device_id)?;
        let out = &mut |output: Output| outbox.add(output, None);
        pipeline.forwarder().in_real_time(self.started).packet_out(
            packet,
            self.started.elapsed(),
            out,
        )?;
        outbox.flush(self);
        Ok(())
    }

    fn check_device(&self, device_id: u64) -> Result<(), Status> {
        if device_id != self.device_id {
            return Err(Status::not_found(format!("this is device {}", self.device_id)));
        }
        Ok(())
    }

    fn check_primary(
        &self,
        device_id: u64,
        role: &str,
        election_id: Option<Uint128>,
    ) -> Result<(), Status> {
        self.check_device(device_id)?;
        match election_id.map(u128::from) {
            _ if !role.is_empty() => Err(no_roles()),
            Some(id) if self.controllers.lock().primary_id() == Some(id) => Ok(()),
            _ => Err(not_primary()),
        }
    }

    fn running(&self, device_id: u64) -> Result<Arc<Pipeline>, Status> {
        self.check_device(device_id)?;
        self.pipeline.load_full().ok_or_else(no_pipeline)
    }
}

fn not_primary() -> Status {
    Status::permission_denied("this controller is not the primary")
}

fn no_roles() -> Status {
    Status::unimplemented("only the default role is supported")
}

/// UNKNOWN, with the outcome of every update in its details.
fn partial_failure(outcomes: Vec<Result<(), Status>>) -> Status {
    let details = outcomes.into_iter().map(|outcome| {
        let error = outcome.err().map_or_else(v1::Error::default, |status| v1::Error {
            canonical_code: status.code().into(),
            message: status.message().into(),
        });
        let type_url = "type.googleapis.com/p4.v1.Error".into();
        prost_types::Any { type_url, value: error.encode_to_vec() }
    });
    let message = "some updates failed";
    let status = rpc::Status {
        code: Code::Unknown.into(),
        message: message.into(),
        details: details.collect(),
    };
    Status::with_details(Code::Unknown, message, status.encode_to_vec().into())
}
