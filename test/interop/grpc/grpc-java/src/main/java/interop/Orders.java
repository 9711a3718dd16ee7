package interop;

import io.grpc.*;
import io.grpc.MethodDescriptor.MethodType;
import io.grpc.netty.shaded.io.grpc.netty.NettyServerBuilder;
import io.grpc.stub.ServerCalls;
import io.grpc.stub.StreamObserver;
import java.io.*;
import java.net.InetSocketAddress;
import java.util.function.Consumer;

/** The service of test/grpc/support.ts. Arguments: a name, a port, and for TLS the files of a certificate and a key. */
public class Orders {
  static final Context.Key<String> GRAY = Context.key("gray");

  public static void main(String[] args) throws Exception {
    String name = args[0];
    var service = ServerServiceDefinition.builder("test.Orders")
        .addMethod(method("Get", MethodType.UNARY), ServerCalls.asyncUnaryCall((text, out) -> get(name, text, out)))
        .addMethod(method("List", MethodType.SERVER_STREAMING), ServerCalls.asyncServerStreamingCall((text, out) -> {
          for (char letter : text.toCharArray()) out.onNext(name + " " + letter);
          out.onCompleted();
        }))
        .addMethod(method("Join", MethodType.CLIENT_STREAMING), ServerCalls.asyncClientStreamingCall(out -> {
          var all = new StringBuilder(name + " ");
          return reader(all::append, () -> answer(out, all.toString()));
        }))
        .addMethod(method("Chat", MethodType.BIDI_STREAMING),
            ServerCalls.asyncBidiStreamingCall(out -> reader(text -> out.onNext(name + " " + text), out::onCompleted)))
        .build();
    var builder = NettyServerBuilder.forAddress(new InetSocketAddress("127.0.0.1", Integer.parseInt(args[1])))
        .addService(service)
        .intercept(new ServerInterceptor() {
          public <Q, A> ServerCall.Listener<Q> interceptCall(ServerCall<Q, A> call, Metadata headers, ServerCallHandler<Q, A> next) {
            String gray = headers.get(Metadata.Key.of("gray", Metadata.ASCII_STRING_MARSHALLER));
            return Contexts.interceptCall(Context.current().withValue(GRAY, gray), call, headers, next);
          }
        });
    if (args.length > 2) builder.useTransportSecurity(new File(args[2]), new File(args[3]));
    Server server = builder.build().start();
    Runtime.getRuntime().addShutdownHook(new Thread(() -> {
      try {
        server.shutdown().awaitTermination();
      } catch (InterruptedException ignored) {
      }
    }));
    server.awaitTermination();
  }

  static void get(String name, String text, StreamObserver<String> out) {
    if (text.equals("fail " + name)) out.onError(Status.UNAVAILABLE.withDescription("not now").asException());
    else if (text.equals("hang")) Context.current().addListener(ended -> System.out.println("ended"), Runnable::run);
    else if (text.equals("gray")) answer(out, name + " " + GRAY.get());
    else if (text.equals("deadline")) answer(out, String.valueOf(Context.current().getDeadline() != null));
    else answer(out, name);
  }

  static void answer(StreamObserver<String> out, String text) {
    out.onNext(text);
    out.onCompleted();
  }

  static StreamObserver<String> reader(Consumer<String> onText, Runnable onEnd) {
    return new StreamObserver<>() {
      public void onNext(String text) { onText.accept(text); }
      public void onError(Throwable error) {}
      public void onCompleted() { onEnd.run(); }
    };
  }

  static MethodDescriptor<String, String> method(String name, MethodType type) {
    var text = new MethodDescriptor.Marshaller<String>() {
      public InputStream stream(String value) { return new ByteArrayInputStream(value.getBytes()); }
      public String parse(InputStream stream) {
        try {
          return new String(stream.readAllBytes());
        } catch (IOException error) {
          throw new UncheckedIOException(error);
        }
      }
    };
    return MethodDescriptor.newBuilder(text, text).setType(type).setFullMethodName("test.Orders/" + name).build();
  }
}
